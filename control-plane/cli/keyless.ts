import { createInterface } from 'node:readline';

const ANSWER_MS = 30_000;

export const KEYLESS_MEND =
  'Set server.api_key or OPENSANDBOX_SERVER_API_KEY. To run without a key, set OPENSANDBOX_INSECURE_SERVER=YES.';

export function isKeylessAllowed(): boolean {
  return process.env.OPENSANDBOX_INSECURE_SERVER === 'YES';
}

/** Without a key anyone who reaches the port can run code, so that takes a deliberate yes. */
export async function confirmKeyless(): Promise<void> {
  if (isKeylessAllowed()) return;
  const question =
    'No API key is set, so anyone who reaches the port can run code. Type YES to go on: ';
  if (process.stdin.isTTY && (await ask(question)) === 'YES') return;
  throw new Error(`server.api_key is empty. ${KEYLESS_MEND}`);
}

/** Resolves to nothing when the time is up or the input ends. */
function ask(question: string): Promise<string> {
  const terminal = createInterface({
    input: process.stdin,
    output: process.stderr,
    signal: AbortSignal.timeout(ANSWER_MS),
  });
  return new Promise((resolve) => {
    terminal.once('close', () => resolve(''));
    terminal.question(question, (answer) => {
      resolve(answer.trim());
      terminal.close();
    });
  });
}
