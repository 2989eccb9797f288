const RFC_3339 =
  /^(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?([Zz]|[+-]\d\d:\d\d|[+-]\d{4})?$/;

/**
 * RFC 3339 to Unix milliseconds, or `undefined`. A time without a zone is UTC, as OpenSandbox
 * reads it; `Date.parse` alone would take it for local time, and accept 30 February.
 */
export function parseTimestamp(text: string): number | undefined {
  const match = RFC_3339.exec(text);
  if (match === null) return undefined;
  const [, date, time, fraction = '', zone = 'Z'] = match;
  const wallClock = `${date}T${time}.${fraction.padEnd(3, '0').slice(0, 3)}`;
  if (new Date(`${wallClock}Z`).toJSON() !== `${wallClock}Z`) return undefined;
  const instant = Date.parse(wallClock + zone.toUpperCase().replace(/(\d\d)(\d\d)$/, '$1:$2'));
  return Number.isNaN(instant) ? undefined : instant;
}
