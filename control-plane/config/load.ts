import { parse, TomlError } from 'smol-toml';
import type { JsonObject } from '../../shared/json.ts';
import { messageOf } from '../../shared/logger.ts';
import { readTextFile } from '../../shared/text-file.ts';
import { ConfigError, describeProblems, type Problem } from './problem.ts';
import { brokenRules } from './rules.ts';
import type { Config } from './schema.ts';
import { expandHome, shapeConfig } from './shape.ts';
import { applyDependentDefaults, applyEnvironment, type Environment } from './sources.ts';
import { takeUnsupported } from './unsupported.ts';

export interface LoadedConfig {
  config: Config;
  warnings: string[];
}

/** The path given, else `SANDBOX_CONFIG_PATH`, else `~/.sandbox.toml`. */
export function configPath(given?: string, env: Environment = process.env): string {
  return expandHome(given || env.SANDBOX_CONFIG_PATH || '~/.sandbox.toml');
}

/** Rejects with `ConfigError`. */
export async function loadConfig(
  path: string,
  env: Environment = process.env,
): Promise<LoadedConfig> {
  const toml = await readTextFile(path).catch((error: NodeJS.ErrnoException) => {
    throw new ConfigError(explainUnreadable(path, error));
  });
  return parseConfig(toml, env, path);
}

/** Throws `ConfigError`, which names every problem that it found. */
export function parseConfig(toml: string, env: Environment = {}, source = 'config'): LoadedConfig {
  const file = parseToml(toml, source);
  const unsupported = takeUnsupported(file);
  const origins = applyEnvironment(file, env);
  applyDependentDefaults(file);
  const { config, errors, warnings } = shapeConfig(file);
  const problems = [...unsupported, ...(errors.length > 0 ? errors : brokenRules(config, file))];

  const describe = (found: Problem[]): string[] => describeProblems(found, source, toml, origins);
  // A misspelt key is often why another is missing, so the warnings go with the errors.
  if (problems.length > 0) throw new ConfigError(describe([...problems, ...warnings]).join('\n'));
  return { config, warnings: describe(warnings) };
}

function parseToml(toml: string, source: string): JsonObject {
  try {
    return parse(toml);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // The rest of the message quotes the file, which holds secrets.
    const cause = error.message.split('\n')[0]?.replace('Invalid TOML document: ', '');
    const where = `${source}, line ${error.line}, column ${error.column}`;
    throw new ConfigError(`${where}: not valid TOML (${cause}). ${tomlHint(toml, error.line)}`);
  }
}

function tomlHint(toml: string, line: number): string {
  const text = toml.split('\n')[line - 1] ?? '';
  if (/[\u2018\u2019\u201c\u201d]/.test(text)) return 'Replace the curly quotes with plain ones.';
  if (/[\u00a0\u200b\u3000\ufeff]/.test(text)) return 'Retype the line: it has an unusual blank.';
  if (text.startsWith('```')) return 'Remove the code fence around the text.';
  if (text.includes('\\')) return "Put text with backslashes in single quotes: 'C:\\folder'.";
  if (/=\s*(null|None)\b/.test(text)) return 'TOML has no null: remove the line.';
  return 'Write each key once, as key = value, with text in quotes.';
}

function explainUnreadable(path: string, error: NodeJS.ErrnoException): string {
  if (error.code === undefined) return messageOf(error);
  if (error.code === 'ENOENT') {
    return `${path} does not exist. Name another file with --config, or make this one with: opensandbox-server init-config ${path} --example docker`;
  }
  return `${path} cannot be read (${error.code}). Name a readable file with --config.`;
}
