/* eslint-disable @typescript-eslint/ban-ts-comment -- The SDK is optional. Comments of this form
   reach the declaration file, where they make its types `any` for those who lack it. */
import { joinSdkHierarchy } from './errors.ts';

/** @ts-ignore optional peer dependency */
import type * as sdk from '@alibaba-group/opensandbox';

export type Sdk = typeof sdk;
export type Sandbox = sdk.Sandbox;
export type Sandboxes = sdk.Sandboxes;
export type AdapterFactory = sdk.AdapterFactory;
export type SandboxCreateOptions = sdk.SandboxCreateOptions;
export type ConnectionConfig = sdk.ConnectionConfig;
export type ConnectionConfigOptions = sdk.ConnectionConfigOptions;

let loaded: Sdk | undefined;

/** On first use, not at import: stores and the compliance suite work without the SDK. */
export async function loadSdk(): Promise<Sdk> {
  if (loaded) return loaded;
  try {
    loaded = await import('@alibaba-group/opensandbox');
  } catch (cause) {
    throw new Error(
      'The sandbox pool needs the OpenSandbox SDK, which could not be loaded. ' +
        'Install it with: npm install @alibaba-group/opensandbox',
      { cause },
    );
  }
  joinSdkHierarchy(loaded);
  return loaded;
}
