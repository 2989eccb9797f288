import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { PROVIDERS } from '../../../../control-plane/runtimes/kubernetes/providers.ts';
import { loadTemplate } from '../../../../control-plane/runtimes/kubernetes/manifest/template.ts';
import { tempFolder } from '../../../support/scope.ts';

const path = join(tempFolder(t), 'template.yaml');
const load = (content: string | Buffer) => {
  writeFileSync(path, content);
  return loadTemplate(path, PROVIDERS.batchsandbox);
};

const TEXT = 'metadata:\n  annotations:\n    owner: Zoë\nspec:\n  replicas: 1\n';
const READ = { metadata: { annotations: { owner: 'Zoë' } }, spec: { replicas: 1 } };

t.test('reads a template however it was saved', async (t) => {
  const windows = `\uFEFF${TEXT.replaceAll('\n', '\r\n')}`;
  for (const content of [
    TEXT,
    windows,
    Buffer.from(windows, 'utf16le'),
    `---\n${TEXT}---\n# end\n`,
  ]) {
    t.strictSame(await load(content), READ);
  }
});

t.test('reads values as kubectl does', async (t) => {
  const { spec } = await load(
    'spec:\n  mode: 0644\n  flag: yes\n  day: 2030-01-01\n  <<: { a: 1 }',
  );
  t.strictSame(spec, { mode: 0o644, flag: true, day: '2030-01-01', a: 1 });
});

t.test('takes bare numbers for quantities, and pod fields that it does not know', async (t) => {
  const pod = { newerField: 1, containers: [{ resources: { limits: { cpu: 1 } } }] };
  t.strictSame((await load(JSON.stringify({ spec: { template: { spec: pod } } }))).spec, {
    template: { spec: pod },
  });
});

t.test('takes empty parts, and an object that was exported from a cluster', async (t) => {
  const empty = { metadata: {}, spec: {} };
  t.strictSame(await load('metadata:\n  # name: set by the server\nspec:\n'), empty);
  const exported =
    'kind: BatchSandbox\nmetadata: { uid: a, resourceVersion: "7" }\nstatus: { ready: 1 }';
  t.strictSame(await load(exported), empty);
});

t.test('names the file and the cause of a mistake', async (t) => {
  const mistakes: [string | Buffer, RegExp][] = [
    ['spec:\n\treplicas: 1', /Tabs .* line 2/],
    ['spec: {}\nspec: {}', /unique.* line 2/],
    ['spec:\ntemplate: {}', /"template" is not a field of a BatchSandbox/],
    ['', /is empty/],
    ['metadata:\n  labels:\n    a:\u00A0b', /must be a mapping .line 3 has a no-break space/],
    [
      'spec: { template: { spec: { securityContext: { runAsUser: "5" } } } }',
      /runAsUser must be a number/,
    ],
    [
      'spec: { template: { spec: { containers: [{ env: [{ value: 80 }] }] } } }',
      /value must be text/,
    ],
    ['kind: Pod', /holds a "Pod"/],
    ['- spec', /must hold one BatchSandbox/],
    [`${TEXT}---\n${TEXT}`, /must hold one BatchSandbox/],
    ['spec: 1', /spec must be a mapping/],
    ['metadata: { labels: { version: 1.10 } }', /metadata.labels.version must be text/],
    [
      'spec: { template: { spec: { containers: { name: a } } } }',
      /spec.template.spec.containers must be a list/,
    ],
    [Buffer.from(TEXT, 'latin1'), /line 3: not valid UTF-8/],
  ];
  for (const [content, cause] of mistakes) {
    await t.rejects(
      load(content),
      { message: new RegExp(`template.yaml.*${cause.source}`) },
      cause.source,
    );
  }
});
