import { readFile } from 'node:fs/promises';

/** Reads a file that a person saved: UTF-8 or UTF-16, with or without a mark, any line ending. */
export async function readTextFile(path: string): Promise<string> {
  const bytes = await readFile(path);
  const encoding = detectEncoding(bytes);
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    return text.replace(/^\uFEFF+/, '').replace(/\r+\n?/g, '\n');
  } catch {
    const lossy = new TextDecoder(encoding).decode(bytes);
    const line = lossy.slice(0, lossy.indexOf('\uFFFD')).split('\n').length;
    throw new Error(`${path}, line ${line}: not valid ${encoding} text. Save the file as UTF-8.`);
  }
}

/** Our formats all begin with an ASCII character, so a zero byte there gives UTF-16 away. */
function detectEncoding([first, second]: Buffer): 'UTF-8' | 'UTF-16LE' | 'UTF-16BE' {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'UTF-16LE';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'UTF-16BE';
  return 'UTF-8';
}
