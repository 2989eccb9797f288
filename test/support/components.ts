import { findProgram } from './programs.ts';

/** Ends a test file whose component is missing: a skip on a user's machine, a failure in CI. */
export function skipFile(reason: string): never {
  if (process.env.CI === 'true') throw new Error(`${reason}, and CI may skip nothing`);
  console.log(`TAP version 14\n1..0 # SKIP ${reason}`);
  process.exit(0);
}

/** Call at the top of a test file. Returns the program's path. */
export function requireProgram(name: string): string {
  return findProgram(name) ?? skipFile(`${name} is not installed`);
}
