/** Compact JSON Web Signatures (RFC 7515), as far as the GEC uses them. */

import { createPrivateKey, type KeyObject, sign } from "node:crypto";
import { CredentialsError } from "./errors.js";
import type { Json } from "./json.js";

const encode = (value: Json) => Buffer.from(JSON.stringify(value)).toString("base64url");

export function decode(text: string): Buffer {
  const data = Buffer.from(text, "base64url");
  if (data.toString("base64url") !== text) throw new TypeError("it is not base64url");
  return data;
}

function keyIn(pem: string): KeyObject {
  try {
    const key = createPrivateKey({ key: pem, passphrase: "" });
    const curve = key.asymmetricKeyDetails?.namedCurve;
    if (key.asymmetricKeyType === "ed25519" || curve === "prime256v1") return key;
  } catch {
    // The library's message says no more than the one below.
  }
  throw new CredentialsError("`key` must be an unencrypted Ed25519 or P-256 key in PEM");
}

export function signerOf(principal: string, pem: string): (claims: Json) => string {
  const key = keyIn(pem);
  const [alg, hash] = key.asymmetricKeyType === "ec" ? ["ES256", "sha256"] : ["EdDSA", null];
  const header = encode({ alg, kid: principal, typ: "gec-request+jwt" });
  return (claims) => {
    const signed = `${header}.${encode(claims)}`;
    const signature = sign(hash, Buffer.from(signed), { key, dsaEncoding: "ieee-p1363" });
    return `${signed}.${signature.toString("base64url")}`;
  };
}
