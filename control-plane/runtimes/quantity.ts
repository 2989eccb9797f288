/** Cores, from `1.5` or `500m`. `undefined` unless it is a positive amount. */
export function parseCpu(text: string): number | undefined {
  const match = /^(\d{1,9}(?:\.\d{0,12})?|\.\d{1,12})(m?)$/i.exec(text.trim());
  if (match === null) return undefined;
  const cores = Number(match[1]) / (match[2] === '' ? 1 : 1000);
  return cores > 0 ? cores : undefined;
}

/** Bytes, from `512Mi`, `1.5GiB` (binary) or `2g`, `500MB` (decimal), in any case. */
export function parseBytes(text: string): number | undefined {
  const match = /^(\d{1,16}(?:\.\d{0,12})?|\.\d{1,12}) ?(?:([kmgtp])(i?))?b?$/i.exec(text.trim());
  if (match === null) return undefined;
  const [, amount, prefix, binary] = match;
  const power = prefix === undefined ? 0 : 'kmgtp'.indexOf(prefix.toLowerCase()) + 1;
  const bytes = Math.round(Number(amount) * (binary ? 1024 : 1000) ** power);
  return bytes > 0 && Number.isSafeInteger(bytes) ? bytes : undefined;
}
