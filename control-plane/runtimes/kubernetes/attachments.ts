import type { V1OwnerReference } from '@kubernetes/client-node';
import { hasReason } from '../../../shared/kubernetes/errors.ts';
import { ID_LABEL } from '../../../shared/kubernetes/keys.ts';
import { SECRETS, VOLUME_CLAIMS } from '../../../shared/kubernetes/resources.ts';
import { invalidParameter } from '../../errors.ts';
import type { Image, LaunchSpec, Volume } from '../../lifecycle/create-request.ts';
import type { Cluster } from './cluster.ts';
import { unless } from './errors.ts';
import { pullSecretName } from './manifest/pod.ts';
import { byteQuantity } from './manifest/resources.ts';

type Claim = NonNullable<Volume['pvc']>;

const DOCKER_HUB = 'https://index.docker.io/v1/';

/** The Secret and the volume claims that a sandbox's pod refers to. */
export class Attachments {
  readonly #cluster: Cluster;
  readonly #defaultSize: string;

  constructor(cluster: Cluster, defaultSize: string) {
    this.#cluster = cluster;
    this.#defaultSize = defaultSize;
  }

  /** A pod whose claim is missing would only ever wait. */
  async check(spec: LaunchSpec): Promise<void> {
    for (const claim of claimsOf(spec)) {
      this.#sizeOf(claim);
      if (claim.createIfNotExists || !(await this.#isMissing(claim))) continue;
      throw invalidParameter(
        `volumes: the PersistentVolumeClaim ${claim.claimName} does not exist in namespace ` +
          `${this.#cluster.namespace}, and createIfNotExists is false`,
      );
    }
  }

  /** Comes after the object, so that what it owns is collected with it however the create ends. */
  async create(id: string, spec: LaunchSpec, owner: V1OwnerReference): Promise<void> {
    const { client, namespace } = this.#cluster;
    const owned = { labels: { [ID_LABEL]: id }, ownerReferences: [owner] };
    if (spec.image?.auth !== undefined && spec.poolRef === undefined) {
      const secret = {
        metadata: { name: pullSecretName(id), ...owned },
        type: 'kubernetes.io/dockerconfigjson',
        data: { '.dockerconfigjson': base64(dockerConfig(spec.image.uri, spec.image.auth)) },
      };
      await unless(client.create(SECRETS, namespace, secret), 'AlreadyExists');
    }
    for (const claim of claimsOf(spec)) {
      if (!claim.createIfNotExists || !(await this.#isMissing(claim))) continue;
      const made = client.create(VOLUME_CLAIMS, namespace, {
        metadata: { name: claim.claimName, ...(claim.deleteOnSandboxTermination && owned) },
        spec: {
          accessModes: claim.accessModes ?? ['ReadWriteOnce'],
          storageClassName: claim.storageClass,
          resources: { requests: { storage: this.#sizeOf(claim) } },
        },
      });
      await unless(made, 'AlreadyExists');
    }
  }

  /** Where the server may not see claims, they are the operator's to provide. */
  async #isMissing({ claimName }: Claim): Promise<boolean> {
    const { client, namespace, log } = this.#cluster;
    try {
      return (await client.get(VOLUME_CLAIMS, namespace, claimName)) === undefined;
    } catch (err) {
      if (!hasReason(err, 'NotPermitted')) throw err;
      log.warn({ err }, `Assuming that the PersistentVolumeClaim ${claimName} exists`);
      return false;
    }
  }

  #sizeOf({ storage }: Claim): string {
    if (storage !== undefined) return byteQuantity(storage.trim(), 'volumes.pvc.storage');
    return byteQuantity(this.#defaultSize, "The server's storage.volume_default_size");
  }
}

function claimsOf({ volumes }: LaunchSpec): Claim[] {
  return volumes.flatMap(({ pvc }) => pvc ?? []);
}

function dockerConfig(uri: string, { username, password }: NonNullable<Image['auth']>): string {
  // Without a slash, a colon starts the tag.
  const registry = /^([^/.:]*[.:][^/]*|localhost)\//.exec(uri)?.[1] ?? DOCKER_HUB;
  const auth = base64(`${username}:${password}`);
  return JSON.stringify({ auths: { [registry]: { username, password, auth } } });
}

function base64(text: string): string {
  return Buffer.from(text).toString('base64');
}
