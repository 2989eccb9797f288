import { unescape } from 'node:querystring';
import { authority } from './route.ts';

export interface RedisNode {
  host: string;
  port: number;
}

export interface RedisDsn {
  topology: 'single' | 'sentinel' | 'cluster';
  /** The server, the sentinels, or the cluster's seeds. */
  nodes: [RedisNode, ...RedisNode[]];
  /** A Unix socket, in place of `nodes`. */
  path?: string;
  tls: boolean;
  username?: string;
  password?: string;
  db: number;
  masterName?: string;
  sentinelPassword?: string;
}

const FORMS =
  'redis://[user:password@]host[:port][/db], redis+sentinel://host,host/master[/db], ' +
  'redis+cluster://host,host (each also as rediss, for TLS) or unix:///path';

const BAD_HOST = 'bad host or port (percent-encode any / ? # in a password)';

// `URL` cannot read a list of hosts. The password ends at the last `@` before the host.
const DSN =
  /^(rediss?)(?:\+(sentinel|cluster))?:\/\/(?:([^/?#]*)@)?([^/?#@]*)(?:\/([^?#]*))?(?:\?(.*))?$/i;
const UNIX_DSN = /^unix:\/\/(?:([^/?#]*)@)?(\/[^?#]+)(?:\?(.*))?$/i;
const NODE = /^(?:\[([0-9a-f:.]+)\]|([\w.-]*))(?::(\d{1,5}))?$/i;

/** The error quotes nothing of the text: in a mistyped DSN, any part may be the password. */
export function parseRedisDsn(text: string): RedisDsn {
  const unix = UNIX_DSN.exec(text.trim());
  if (unix !== null) {
    const [, userInfo, path, query] = unix;
    const nodes = parseNodes('', 6379);
    return { topology: 'single', nodes, path, tls: false, ...parseAccess(userInfo, '', query) };
  }
  const match = DSN.exec(text.trim());
  if (match === null) throw invalid(`expected ${FORMS}`);
  const [, scheme = '', kind, userInfo, hosts = '', path = '', query] = match;
  // Else the start of the password would be taken for the host, and logged.
  if (userInfo === undefined && `${path}${query?.split('=')[0]}`.includes('@'))
    throw invalid(BAD_HOST);
  const topology = (kind?.toLowerCase() ?? 'single') as RedisDsn['topology'];
  const nodes = parseNodes(hosts, topology === 'sentinel' ? 26_379 : 6379);
  const segments = path.split('/').filter((segment) => segment !== '');
  const masterName = topology === 'sentinel' ? decode(segments.shift()) : undefined;
  const access = parseAccess(userInfo, segments.join('/'), query);

  if (topology === 'single' && nodes.length > 1)
    throw invalid(`several hosts need one of ${FORMS}`);
  if (topology === 'sentinel' && masterName === undefined)
    throw invalid('the master name is missing');
  if (topology === 'cluster' && access.db !== 0) throw invalid('a cluster has only database 0');
  return { topology, nodes, tls: scheme.toLowerCase() === 'rediss', masterName, ...access };
}

/** Where a DSN points, without its credentials. */
export function redactDsn(text: string): string {
  try {
    const { nodes, path, tls, topology } = parseRedisDsn(text);
    if (path !== undefined) return `unix://${path}`;
    const scheme = `${tls ? 'rediss' : 'redis'}${topology === 'single' ? '' : `+${topology}`}`;
    return `${scheme}://${nodes.map(({ host, port }) => authority(host, port)).join(',')}`;
  } catch {
    return 'an invalid Redis DSN';
  }
}

function parseNodes(hosts: string, defaultPort: number): RedisDsn['nodes'] {
  const parseNode = (text: string): RedisNode => {
    const match = NODE.exec(text);
    const port = Number(match?.[3] ?? defaultPort);
    if (match === null || port < 1 || port > 65_535) {
      throw invalid(BAD_HOST);
    }
    return { host: match[1] ?? (match[2] || 'localhost'), port };
  };
  const [first = '', ...rest] = hosts.split(',');
  return [parseNode(first), ...rest.map(parseNode)];
}

function parseAccess(
  userInfo = '',
  dbPath: string,
  query = '',
): Pick<RedisDsn, 'username' | 'password' | 'db' | 'sentinelPassword'> {
  const parameters = new URLSearchParams(query);
  const db = parameters.get('db') ?? dbPath;
  if (!/^\d{0,5}$/.test(db)) throw invalid('the database must be a number');
  const [username, ...password] = userInfo.split(':');
  return {
    username: decode(username),
    password: decode(password.join(':')) ?? parameters.get('password') ?? undefined,
    db: Number(db),
    sentinelPassword: parameters.get('sentinel_password') ?? undefined,
  };
}

function decode(text: string | undefined): string | undefined {
  // Unlike `decodeURIComponent`, this leaves a stray `%` as it is.
  return text ? unescape(text) : undefined;
}

function invalid(cause: string): Error {
  return new Error(`invalid Redis DSN: ${cause}`);
}
