import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import { KubeConfig } from '@kubernetes/client-node';
import { parse, YAMLParseError } from 'yaml';
import { isJsonObject } from '../json.ts';
import { messageOf } from '../logger.ts';
import { readTextFile } from '../text-file.ts';

/** From `path`, else `KUBECONFIG`, else `~/.kube/config`, else the pod's service account. */
export async function loadKubeconfig(path?: string, env = process.env): Promise<KubeConfig> {
  const candidates = env.KUBECONFIG?.split(delimiter).filter(Boolean) ?? [];
  if (candidates.length === 0) candidates.push(join(env.HOME ?? homedir(), '.kube', 'config'));
  const files = path ? [path] : candidates.filter((file) => existsSync(file));

  const config = new KubeConfig();
  if (files.length > 0) {
    // Look-ups take the first entry of a name, which is how kubectl merges files.
    const parts = await Promise.all(files.map(readKubeconfig));
    config.loadFromOptions({
      clusters: parts.flatMap((part) => part.clusters),
      users: parts.flatMap((part) => part.users),
      contexts: parts.flatMap((part) => part.contexts),
      currentContext: parts.find((part) => part.currentContext)?.currentContext ?? '',
    });
    if (!/^https?:\/\/./.test(config.getCurrentCluster()?.server ?? '')) {
      throw new Error(`${files.join(', ')}: current-context names no cluster with a server URL`);
    }
  } else if (env.KUBERNETES_SERVICE_HOST) {
    config.loadFromCluster();
  } else {
    throw new Error(
      `No Kubernetes credentials: ${candidates.join(', ')} not found, and this is not a pod. ` +
        'Set KUBECONFIG to a kubeconfig file.',
    );
  }
  return config;
}

async function readKubeconfig(path: string): Promise<KubeConfig> {
  const config = new KubeConfig();
  try {
    const document: unknown = parse(await readTextFile(path), { logLevel: 'error' }) ?? {};
    if (!isJsonObject(document)) throw new Error('not a YAML mapping');
    if (Array.isArray(document.users)) {
      for (const entry of document.users) followTokenFile(entry, dirname(path));
    }
    config.loadFromString(JSON.stringify(document));
  } catch (error) {
    // The parser's own message quotes the line, which may hold a token.
    const cause =
      error instanceof YAMLParseError
        ? `not valid YAML at line ${error.linePos?.[0].line}`
        : messageOf(error);
    throw new Error(`Cannot read the kubeconfig ${path}: ${cause}`);
  }
  config.makePathsAbsolute(dirname(resolve(path)));
  return config;
}

/** The library ignores `tokenFile`, but has a provider that reads one again every minute. */
function followTokenFile(entry: unknown, folder: string): void {
  const user = isJsonObject(entry) ? entry.user : undefined;
  if (!isJsonObject(user) || typeof user.tokenFile !== 'string') return;
  const tokenFile = resolve(folder, user.tokenFile);
  user['auth-provider'] = { name: 'tokenFile', config: { tokenFile } };
}
