import { chromium, type Browser } from 'playwright-core';
import { skipFile } from './components.ts';
import { findProgram } from './programs.ts';
import type { Scope } from './scope.ts';

/** Call at the top of a test file. `CHROMIUM` names a browser that is not on the path. */
export function requireBrowser(): (scope: Scope, args?: string[]) => Promise<Browser> {
  const executablePath =
    process.env.CHROMIUM ??
    ['chromium', 'chromium-browser', 'google-chrome'].map(findProgram).find(Boolean) ??
    skipFile('chromium is not installed');
  return async (scope, args = []) => {
    const browser = await chromium.launch({
      executablePath,
      args: ['--disable-gpu', '--disable-quic', '--no-proxy-server', ...args],
    });
    scope.teardown(() => browser.close());
    return browser;
  };
}
