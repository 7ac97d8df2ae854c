import { X509Certificate } from 'node:crypto';
import { createSecureContext, DEFAULT_CIPHERS, type SecureContext } from 'node:tls';
import type { KeyPair } from '../config/resolved.js';

/** In TLS 1.2 the cipher picks between an RSA and an ECDSA certificate, and Node's order has RSA first. */
const ECDSA_FIRST = [
  ...DEFAULT_CIPHERS.split(':').filter((cipher) => cipher.startsWith('ECDHE-ECDSA-')),
  DEFAULT_CIPHERS,
].join(':');

/** A listener's certificates, by the names that they are for. */
export class Certificates {
  /**
   * What the server starts each handshake with, and so what a client that names no host gets. Node adds the chosen
   * certificate beside it, and OpenSSL then prefers any other kind of key to RSA. So it is RSA if any is.
   */
  readonly base: KeyPair & { ciphers: string };
  readonly #byName = new Map<string, SecureContext>();
  readonly #default: SecureContext | undefined;

  constructor(pairs: readonly KeyPair[]) {
    let rsa: KeyPair | undefined;
    for (const pair of pairs.length > 1 ? pairs : []) {
      const certificate = new X509Certificate(pair.cert);
      const context = createSecureContext(pair);
      this.#default ??= context;
      if (certificate.publicKey.asymmetricKeyType === 'rsa') rsa ??= pair;
      for (const name of namesOf(certificate)) if (!this.#byName.has(name)) this.#byName.set(name, context);
    }
    this.base = { ...(rsa ?? (pairs[0] as KeyPair)), ciphers: ECDSA_FIRST };
  }

  /** The exact name, else a wildcard for its first label, else the first. Undefined when there is only `base`. */
  choose(serverName: string): SecureContext | undefined {
    const name = serverName.toLowerCase().replace(/\.$/, '');
    return this.#byName.get(name) ?? this.#byName.get(name.replace(/^[^.]+/, '*')) ?? this.#default;
  }
}

function namesOf({ subjectAltName = '', subject = '' }: X509Certificate): string[] {
  const names = subjectAltName.match(/(?<=(?:^|, )DNS:)[^,]+/g) ?? subject.match(/(?<=^CN=).+/gm) ?? [];
  return names.map((name) => name.toLowerCase());
}
