import { createRequire } from 'node:module';
import { Command, CommanderError, Option } from 'commander';
import { FLAG_NAMES, FLAGS, type FlagName } from './table.ts';

/** The command ends here: with 2 for a wrong flag, or with 0 for `--help` and `--version`. */
export class UsageExit extends Error {
  readonly exitCode: 0 | 2;

  constructor(message: string, exitCode: 0 | 2 = 2) {
    super(message);
    this.exitCode = exitCode;
  }
}

export interface CommandLine {
  given: Map<FlagName, string>;
  /** How many arguments came after the flags had ended. */
  unread: number;
}

/** Finds each flag's text. Values are read later, since commander's errors would quote secrets. */
export function readCommandLine(argv: readonly string[]): CommandLine {
  const { args, unread } = fromGoSyntax(argv);
  const given = new Map<FlagName, string>();
  let output = '';
  const collect = (text: string): void => void (output += text);
  const command = new Command('opensandbox-ingress')
    .description('Routes HTTP and WebSocket traffic to sandboxes, and keeps those in use alive.')
    .version(packageVersion())
    .addHelpText('after', '\nEach flag is also read from OPENSANDBOX_INGRESS_<FLAG_NAME>.')
    .configureOutput({ writeOut: collect, writeErr: collect })
    .exitOverride();
  for (const name of FLAG_NAMES) {
    const { type, fallback, help } = FLAGS[name];
    const argument = type.placeholder === undefined ? '[=true|false]' : `<${type.placeholder}>`;
    const description = fallback === '' ? help : `${help} (default: ${fallback})`;
    command.addOption(new Option(`--${name} ${argument}`, description));
    command.on(`option:${name}`, (text: string) => given.set(name, text));
  }
  try {
    command.parse(args, { from: 'user' });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    throw new UsageExit(output.replace(/^error: /, '').trimEnd(), error.exitCode === 0 ? 0 : 2);
  }
  return { given, unread };
}

/**
 * Go's flags take one dash or two, a switch never takes the next argument, any other flag always
 * does, and the flags end at `--` or at the first argument that is not one.
 */
function fromGoSyntax(argv: readonly string[]): { args: string[]; unread: number } {
  const args: string[] = [];
  const rest = [...argv];
  while (rest[0] !== '--' && /^-./s.test(rest[0] ?? '')) {
    const [, name = '', inline] = /^--?(.[^=]*)(?:=(.*))?$/s.exec(rest.shift() ?? '') ?? [];
    if (!isFlagName(name)) {
      // Help, the version, or a mistake. The value of a misspelt flag may be a secret.
      return { args: [`${/^\w$/.test(name) ? '-' : '--'}${name}`], unread: 0 };
    }
    const text = inline ?? (FLAGS[name].type.placeholder === undefined ? 'true' : rest.shift());
    args.push(text === undefined ? `--${name}` : `--${name}=${text}`);
  }
  return { args, unread: rest.length - (rest[0] === '--' ? 1 : 0) };
}

function isFlagName(name: string): name is FlagName {
  return Object.hasOwn(FLAGS, name);
}

function packageVersion(): string {
  const manifest: unknown = createRequire(import.meta.url)('opensandbox-edge/package.json');
  return (manifest as { version: string }).version;
}
