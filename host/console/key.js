// The reader's private key. Once imported it can sign, and cannot be read back.

import { fromBase64, toBase64url, utf8 } from "./bytes.js";

const MAX_FILE_BYTES = 64 * 1024;

const ALGORITHMS = {
  EdDSA: { name: "Ed25519" },
  ES256: { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" },
  ES384: { name: "ECDSA", namedCurve: "P-384", hash: "SHA-384" },
};

/** Editors save UTF-16 too, with a byte order mark. */
function textOf(bytes) {
  const encodings = { "255,254": "utf-16le", "254,255": "utf-16be" };
  return new TextDecoder(encodings[bytes.subarray(0, 2).join()] ?? "utf-8").decode(bytes);
}

function pkcs8Of(text) {
  const block = /-----BEGIN PRIVATE KEY-----([^-]*)-----END PRIVATE KEY-----/.exec(text);
  if (block) return block[1];
  if (/-----BEGIN (EC|ENCRYPTED) PRIVATE KEY-----/.test(text)) {
    throw new Error("The key must be unencrypted PKCS#8. “openssl pkey -in FILE” converts it.");
  }
  if (text.includes("-----BEGIN PUBLIC KEY-----")) {
    throw new Error("That is a public key. Choose the private one.");
  }
  throw new Error("That file is not a private key in PEM.");
}

/** Returns a function that makes a compact JWS of a header and claims. */
export async function importKey(file) {
  if (file.size > MAX_FILE_BYTES) throw new Error("That file is too large to be a key.");
  const encoded = pkcs8Of(textOf(new Uint8Array(await file.arrayBuffer())));
  for (const [alg, algorithm] of Object.entries(ALGORITHMS)) {
    const load = async () =>
      crypto.subtle.importKey("pkcs8", fromBase64(encoded), algorithm, false, ["sign"]);
    const key = await load().catch(() => null);
    if (key) return signer(key, alg);
  }
  throw new Error("That is not an Ed25519, P-256 or P-384 key that this browser can use.");
}

// Apart from `importKey`, so that the closure does not hold the file's text.
function signer(key, alg) {
  const part = (value) => toBase64url(utf8(JSON.stringify(value)));
  return async (header, claims) => {
    const signed = `${part({ ...header, alg })}.${part(claims)}`;
    const signature = await crypto.subtle.sign(ALGORITHMS[alg], key, utf8(signed));
    return `${signed}.${toBase64url(new Uint8Array(signature))}`;
  };
}
