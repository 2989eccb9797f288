import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import type { Operation } from './sandbox.ts';

/** How long others wait for a replica that has gone silent. */
export const CLAIM_MS = 15_000;

/** Says which replica is making a runtime call, and whether it still can be. */
export class Claims {
  readonly #pidSpace: string;
  readonly owner: string;

  /** Replicas with the same `pidSpace` can see each other's processes. */
  constructor(pidSpace = ownPidSpace()) {
    this.#pidSpace = pidSpace;
    this.owner = `${pidSpace}:${process.pid}:${randomBytes(4).toString('hex')}`;
  }

  claim(kind: Operation['kind'], now: number): Operation {
    return { kind, owner: this.owner, until: now + CLAIM_MS };
  }

  holderOf(
    { owner, until }: Operation,
    now: number,
    sinceClockStepMs: number,
  ): 'self' | 'other' | 'nobody' {
    if (owner === this.owner) return 'self';
    // A clock that jumps ahead ends every claim, so living owners get the time to extend theirs.
    if (until <= now && sinceClockStepMs >= CLAIM_MS) return 'nobody';
    // A restart on the same host need not wait out the claims of the process that it replaces.
    const [pidSpace, pid] = owner.split(':');
    return pidSpace === this.#pidSpace && !exists(Number(pid)) ? 'nobody' : 'other';
  }
}

function exists(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ESRCH';
  }
}

function ownPidSpace(): string {
  const hash = createHash('sha256').update(hostname());
  try {
    // Containers can share a host name without sharing their process ids.
    hash.update(readlinkSync('/proc/self/ns/pid'));
    hash.update(readFileSync('/proc/sys/kernel/random/boot_id'));
  } catch {
    // Without /proc there are no namespaces to tell apart.
  }
  return hash.digest('hex').slice(0, 12);
}
