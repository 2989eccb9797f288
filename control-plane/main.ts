#!/usr/bin/env node
import { Command, Option } from 'commander';
import { messageOf } from '../shared/logger.ts';
import { VERSION } from './api/version.ts';
import { check } from './cli/check.ts';
import { EXAMPLES, initConfig } from './cli/init-config.ts';
import { serve } from './cli/serve.ts';
import { configPath } from './config/load.ts';

const program = new Command('opensandbox-server')
  .description('The control plane: creates sandboxes, and keeps them as long as they are used.')
  .version(VERSION)
  .option('--config <path>', 'TOML file (default: $SANDBOX_CONFIG_PATH, else ~/.sandbox.toml)')
  .option('--reload', 'start afresh whenever the config file changes')
  .configureHelp({ showGlobalOptions: true })
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2));

const options = (): { config?: string; reload?: boolean } => program.opts();

program
  .command('init-config')
  .description('write a config file')
  .argument('[path]', 'where to write it (default: where the server looks)')
  .addOption(
    new Option('--example <name>', 'a ready example, not the list of all keys').choices(
      Object.keys(EXAMPLES),
    ),
  )
  .option('--force', 'replace a file that exists')
  .action(async (given: string | undefined, choices: { example?: string; force?: boolean }) => {
    const path = configPath(given ?? options().config);
    await initConfig(path, choices);
    console.log(`Wrote ${path}. Try it with: opensandbox-server check --config ${path}`);
  });

program
  .command('check')
  .description('try the config, the runtime, the store and Redis, and say how to mend what fails')
  .action(async () => {
    if (!(await check(configPath(options().config)))) process.exitCode = 1;
  });

// Last, or the commands above would inherit the leniency that lets this one name a stray word.
program.allowExcessArguments().action(() => {
  const [stray] = program.args;
  if (stray !== undefined) program.error(`error: unknown command '${stray}'. See --help.`);
  return serve(configPath(options().config), options().reload === true);
});

try {
  await program.parseAsync();
} catch (error) {
  console.error(messageOf(error).replace(/^/gm, 'opensandbox-server: '));
  process.exitCode = 1;
}
// A client library's lingering socket must not keep the process once its output is written.
process.stdout.write('', () => process.stderr.write('', () => process.exit()));
