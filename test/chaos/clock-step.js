// Preloaded into every process of the chaos run: its wall clock is off by what the file says.
import { readFileSync } from 'node:fs';
import { setInterval } from 'node:timers';

const trueNow = Date.now;
const read = () => Number(readFileSync(process.env.CLOCK_OFFSET_FILE, 'utf8'));
let offset = read();
setInterval(() => (offset = read()), 50).unref();
Date.now = () => trueNow() + offset;
