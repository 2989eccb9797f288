// The program that `runWithDocker` starts.
import { openEngine } from '../docker.ts';

const [moduleUrl, name, options] = process.argv.slice(2);
const module = await import(moduleUrl);
await module[name](await openEngine(), JSON.parse(options));
