/** Whether to believe a GEC, and whether it signed an acknowledgement. */

import { createPublicKey, type KeyObject, verify } from "node:crypto";
import { AttestationExpired, CredentialsError, Untrusted } from "./errors.js";
import { decode } from "./jose.js";
import { at, canonical, type Json, type JsonObject, listAt, sha256, textAt } from "./json.js";

const HARDWARE = ["tpm", "sev-snp"];
const SIGNATURES = ["gec_signature", "kernel_signature", "kia_verifier_signature"];

/** The host may send anything, and all that is wrong with it is `Untrusted`. */
function reading<T>(what: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw cause instanceof Untrusted ? cause : new Untrusted(`${what} is malformed`, { cause });
  }
}

class PublicKey {
  readonly id: string;
  readonly #key: KeyObject;

  constructor(x: string) {
    this.id = sha256(decode(x));
    this.#key = createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x } });
  }

  check(what: string, signed: string, signature: string): void {
    if (!verify(null, Buffer.from(signed), this.#key, decode(signature))) {
      throw new Untrusted(`the signature of ${what} does not verify`);
    }
  }
}

/** What a trusted verifier says of the GEC. */
export class Attestation {
  readonly instance: string;
  readonly keyId: string;
  /** `none`, `emulated`, `provider`, `tpm` or `sev-snp`. Only the last two are hardware. */
  readonly rootOfTrust: string;
  readonly expiresAt: Date;
  readonly #key: PublicKey;

  /** `label` is `L3` if the enclave is attested, and `L2` if the trust file lets it go without. */
  constructor(
    readonly label: "L2" | "L3",
    certificate: Json | undefined,
  ) {
    this.#key = new PublicKey(textAt(certificate, "public_key"));
    this.keyId = this.#key.id;
    this.instance = textAt(certificate, "gec_instance_id");
    this.rootOfTrust = textAt(certificate, "root_of_trust");
    this.expiresAt = new Date(textAt(certificate, "expires_at"));
    if (Number.isNaN(this.expiresAt.getTime())) throw new TypeError("`expires_at` is no time");
  }

  get hasExpired(): boolean {
    return this.expiresAt.getTime() <= Date.now();
  }

  /** Checks that the attested key signed this acknowledgement, and for this request. */
  check(acknowledgement: JsonObject, request: string): void {
    const grants = reading("the acknowledgement", () => {
      const signature = (name: string) => textAt(acknowledgement, "kernel_signature", name);
      if (signature("key_id") !== this.keyId || signature("algorithm") !== "Ed25519") {
        throw new Untrusted("the acknowledgement is not signed by the attested key");
      }
      const members = Object.entries(acknowledgement);
      const signed = Object.fromEntries(members.filter(([name]) => !SIGNATURES.includes(name)));
      this.#key.check("the acknowledgement", canonical(signed), signature("signature"));
      if (signature("label") !== this.label) {
        throw new Untrusted(`the acknowledgement's label is not ${this.label}, as attested`);
      }
      if (signed.request_hash !== `sha256:${sha256(request.slice(0, request.lastIndexOf(".")))}`) {
        throw new Untrusted("the acknowledgement is for another request");
      }
      if (signed.gec_instance_id !== this.instance) {
        throw new Untrusted("the acknowledgement is from another instance");
      }
      return listAt(signed, "results").some((it) => !at(it, "refused") && !at(it, "readable"));
    });
    // The host could be replaying the old result of a key that has since been stolen.
    if (grants && this.hasExpired) {
      const when = this.expiresAt.toISOString();
      throw new AttestationExpired(`the GEC's attestation expired at ${when}; is its verifier up?`);
    }
  }
}

/** What a client needs of the trust file. */
export class Trust {
  readonly #verifier: PublicKey;
  readonly #instances: Json[];
  readonly #allowsUnattested: boolean;
  readonly #requiresHardware: boolean;

  constructor(trust: JsonObject, requireHardware: boolean) {
    if (trust.version !== undefined && trust.version !== 1) {
      throw new CredentialsError("`trust` is of a version that needs a newer client");
    }
    try {
      if (trust.version === undefined) throw new TypeError("it has no version");
      // Earlier keys vouch for old records, and never for a live enclave.
      this.#verifier = new PublicKey(textAt(listAt(trust, "verifier_keys").at(-1)));
      this.#instances = trust.gec_instance_ids ? listAt(trust, "gec_instance_ids") : [];
    } catch (cause) {
      throw new CredentialsError("`trust` is not a trust file with a verifier's key", { cause });
    }
    this.#allowsUnattested = trust.allow_unattested === true;
    this.#requiresHardware = requireHardware;
  }

  /** An expired result still names the key, so that a lapsed GEC's refusals can be read. */
  appraise(answer: JsonObject): Attestation {
    return reading("the attestation result", () => {
      const [head, payload, signature, ...more] = textAt(answer, "result").split(".");
      if (!head || !payload || !signature || more.length) throw new TypeError("it is no token");
      const header: Json = JSON.parse(decode(head).toString());
      if (at(header, "kid") !== this.#verifier.id) {
        throw new Untrusted("the GEC's verifier is not the trust file's newest");
      }
      this.#verifier.check("the attestation result", `${head}.${payload}`, signature);
      const isResult = at(header, "alg") === "EdDSA" && at(header, "typ") === "JWT";
      if (!isResult || at(header, "crit") !== undefined) {
        throw new Untrusted("the verifier's token is not an attestation result");
      }
      const claims: Json = JSON.parse(decode(payload).toString());
      const status = textAt(claims, "submods", "gec", "ear_status");
      if (status !== "affirming" && !(status === "none" && this.#allowsUnattested)) {
        throw new Untrusted(`the GEC's attestation has the status '${status}'`);
      }
      const label = status === "affirming" ? "L3" : "L2";
      const gec = new Attestation(label, at(claims, "gec_key_certificate"));
      if (this.#instances.length && !this.#instances.includes(gec.instance)) {
        throw new Untrusted(`instance ${gec.instance} is not in the trust file`);
      }
      if (this.#requiresHardware && !HARDWARE.includes(gec.rootOfTrust)) {
        throw new Untrusted(`the GEC's root of trust is '${gec.rootOfTrust}', not hardware`);
      }
      return gec;
    });
  }
}
