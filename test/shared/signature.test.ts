import fc from 'fast-check';
import t from 'tap';
import {
  isRouteSignature,
  matchesSecret,
  MAX_EXPIRES_SECONDS,
  parseSigningKeys,
  SigningKeyError,
  signRoute,
  verifyRoute,
} from '../../shared/signature.ts';
import { holds } from '../gateway/harness.ts';

const keys = parseSigningKeys('a=c2VjcmV0, 7=AAECAwQFBgcICQoLDA0ODw==,z=/w==,');
const key = (keyId: string) => ({ keyId, secret: keys.get(keyId)! });

t.test("signatures are those of OpenSandbox's signer", async (t) => {
  const uuid = '123e4567-e89b-42d3-a456-426614174000';
  t.same(signRoute(key('a'), 'my-sandbox', 8080, 2_000_000_000), {
    expires: 'x2qxvk',
    signature: '09d19c6ea',
  });
  t.same(signRoute(key('7'), uuid, 44772, MAX_EXPIRES_SECONDS), {
    expires: '3w5e11264sgsf',
    signature: '4d1872127',
  });
  t.same(signRoute(key('z'), 'sb', 1, 0), { expires: '0', signature: 'e105bc72z' });
});

t.test('expiry is checked first, and the last second still counts', async (t) => {
  const signed = signRoute(key('a'), 'sb', 80, 100);
  t.equal(verifyRoute(keys, 'sb', 80, signed, 100_999), 'valid');
  t.equal(verifyRoute(keys, 'sb', 80, signed, 101_000), 'expired');
  const otherKey = { ...signed, signature: '00000000b' };
  t.equal(verifyRoute(keys, 'sb', 80, otherKey, 101_000), 'expired');
  t.equal(verifyRoute(keys, 'sb', 80, otherKey, 0), 'unknown-key');
});

t.test('a signature holds for its own sandbox, port and expiry alone', async (t) => {
  const expiry = fc.bigInt({ min: 1n, max: MAX_EXPIRES_SECONDS });
  const property = fc.property(fc.string(), fc.nat(65_535), expiry, (id, port, seconds) => {
    const signed = signRoute(key('7'), id, port, seconds);
    const earlier = { ...signed, expires: (seconds - 1n).toString(36) };
    return (
      isRouteSignature(signed) &&
      verifyRoute(keys, id, port, signed, 0) === 'valid' &&
      verifyRoute(keys, `${id}x`, port, signed, 0) === 'mismatch' &&
      verifyRoute(keys, id, port + 1, signed, 0) === 'mismatch' &&
      verifyRoute(keys, id, port, earlier, 0) === 'mismatch'
    );
  });
  t.doesNotThrow(holds(property));
});

t.test('an expiry has one spelling and fits 64 bits', async (t) => {
  for (const expires of ['', '01', 'A', '3w5e11264sgsg', '10000000000000']) {
    t.notOk(isRouteSignature({ expires, signature: '09d19c6ea' }), expires);
  }
});

t.test('malformed keys are refused without being quoted', async (t) => {
  const texts = ['a', 'a=', 'A=c2VjcmV0', 'ab=c2VjcmV0', 'a=c2VjcmV0c', 'a=base64:c2VjcmV0', ','];
  for (const text of [...texts, 'c2VjcmV0cw==']) {
    const error = t.throws(() => parseSigningKeys(text), text);
    t.ok(error instanceof SigningKeyError);
    t.notMatch((error as Error).message, 'c2Vj');
  }
  t.equal(parseSigningKeys(' ').size, 0);
});

t.test('any text gives keys or a key error', async (t) => {
  const text = fc.string({ unit: fc.constantFrom(...'az7A=,+/ \n', 'c2Vj', 'é') });
  const property = fc.property(text, (given) => {
    try {
      return [...parseSigningKeys(given)].every(([id, secret]) => id.length === 1 && secret.length);
    } catch (error) {
      return error instanceof SigningKeyError;
    }
  });
  t.doesNotThrow(holds(property));
});

t.test('a secret matches its own bytes and nothing else', async (t) => {
  t.ok(matchesSecret(Buffer.from('schlüssel').toString('latin1'), 'schlüssel'));
  for (const given of ['', 'toke', 'tokeN', 'token1']) t.notOk(matchesSecret(given, 'token'));
});
