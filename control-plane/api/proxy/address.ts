import { unescape } from 'node:querystring';

/** The parts of a URL of the proxy route, none of them decoded but the id. */
export interface ProxyAddress {
  readonly id: string;
  /** As written, so perhaps no port at all. */
  readonly port: string;
  readonly pass: string | undefined;
  /** All that comes before the sandbox's own path. */
  readonly prefix: string;
  /** Path and query for the sandbox, byte for byte. */
  readonly path: string;
}

const PROXY_URL =
  /^(?:https?:\/\/[^/?]+)?((?:\/v1)?\/sandboxes\/([^/?]+)\/proxy\/([^/?~]+)(?:~([^/?]*))?)([/?].*)?$/s;

export function proxyPrefix(id: string, port: number, pass?: string): string {
  return `/sandboxes/${id}/proxy/${port}${pass === undefined ? '' : `~${pass}`}`;
}

/** Returns `undefined` for any URL that is not of the proxy route. */
export function parseProxyUrl(url: string): ProxyAddress | undefined {
  const [, prefix, id = '', port = '', pass, rest = ''] = PROXY_URL.exec(url) ?? [];
  if (prefix === undefined) return undefined;
  return { id: unescape(id), port, pass, prefix, path: rest.startsWith('/') ? rest : `/${rest}` };
}

/** Whether a server that tidies paths might leave the prefix behind which this one is sent. */
export function climbs(path: string): boolean {
  return /(\/|\\|%2f|%5c)(\.|%2e){2}($|[/\\;]|%2f|%5c)/i.test(path.split('?', 1)[0] ?? '');
}
