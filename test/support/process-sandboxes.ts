import { existsSync, readdirSync } from 'node:fs';
import { Folder } from '../../control-plane/runtimes/process/folder.ts';
import { findGroup, signalGroup } from '../../control-plane/runtimes/process/process-group.ts';

/** The process groups of the sandboxes under `root` that still run. */
export function processSandboxes(root: string): number[] {
  const ids = existsSync(root) ? readdirSync(root) : [];
  return ids.flatMap((id) => findGroup(new Folder(root, id)) ?? []);
}

export function killProcessSandboxes(root: string): void {
  for (const pid of processSandboxes(root)) signalGroup(pid, 'SIGKILL');
}

/** Create fields for a small web app: `PUT /x` writes a file, `GET /x` reads it, `/` says hello. */
export function webApp(port: number) {
  const program = `
    const fs = require('fs');
    require('http').createServer((request, response) => {
      const file = request.url.slice(1);
      if (request.method === 'PUT') return request.pipe(fs.createWriteStream(file)).on('close', () => response.end());
      if (file !== '' && !fs.existsSync(file)) return response.writeHead(404).end();
      response.setHeader('content-type', 'text/html');
      response.end(file === '' ? 'hello from the app' : fs.readFileSync(file));
    }).listen(${port}, '127.0.0.1');`;
  return { entrypoint: [process.execPath, '-e', program] };
}
