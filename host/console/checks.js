// What the page checks of the host's answers. Whatever fails a check is not shown.

import { canonical, digest, fromBase64, fromHex, sha256, utf8 } from "./bytes.js";

const SIGNATURES = ["gec_signature", "kernel_signature", "kia_verifier_signature"];

const VERIFIES = "Its signature verifies.";

export class Untrusted extends Error {}

export function insist(holds, otherwise) {
  if (!holds) throw new Untrusted(otherwise);
}

/** Reads `/v1/attestation`. The verifier's signature needs a trust file, so it is not checked. */
export async function readAttestation({ result, evidence }) {
  const claims = JSON.parse(new TextDecoder().decode(fromBase64(result.split(".")[1])));
  const certificate = claims.gec_key_certificate;
  insist(
    (await digest(canonical(evidence))) === certificate.evidence_hash,
    "The evidence is not that which the verifier appraised.",
  );
  const keys = new Map();
  for (const { public_key, compromised } of certificate.keys) {
    if (!compromised) keys.set(await sha256(fromBase64(public_key)), public_key);
  }
  const status = claims.submods.gec.ear_status;
  return {
    ...certificate,
    status,
    label: status === "affirming" ? "L3" : "L2",
    keyId: await sha256(fromBase64(certificate.public_key)),
    soundKeys: keys,
    binding: evidence.binding,
  };
}

async function verifies(object, signature, publicKey) {
  const members = Object.entries(object).filter(([name]) => !SIGNATURES.includes(name));
  const signed = utf8(canonical(Object.fromEntries(members)));
  const key = await crypto.subtle.importKey("raw", fromBase64(publicKey), "Ed25519", false, [
    "verify",
  ]);
  return crypto.subtle.verify("Ed25519", key, fromBase64(signature.signature), signed);
}

export async function checkAcknowledgement(acknowledgement, token, attestation) {
  const signature = acknowledgement.kernel_signature;
  insist(
    signature?.label === attestation.label &&
      (await verifies(acknowledgement, signature, attestation.public_key)),
    "The acknowledgement is not signed by the attested key.",
  );
  insist(
    acknowledgement.request_hash === (await digest(token.slice(0, token.lastIndexOf(".")))) &&
      acknowledgement.gec_instance_id === attestation.gec_instance_id,
    "The acknowledgement is for another request.",
  );
}

/** Checks the GEC's signature on a record, and says in words how much vouches for it. */
async function checkRecord(record, what, attestation) {
  const signature = record.kernel_signature ?? record.gec_signature;
  if (!signature) return "It has no signature of the GEC.";
  const key = attestation.soundKeys.get(signature.key_id);
  if (!key) return "Its signature was not checked: the key is compromised or no longer certified.";
  insist(await verifies(record, signature, key), `The signature of ${what} does not verify.`);
  return VERIFIES;
}

/** Returns the entry, with `checked` and `isSigned` to say what holds. A stub has no payload. */
async function checkEntry(entry, attestation) {
  const { entry_id, sequence, payload, payload_hash, previous_hash, chain_hash } = entry;
  const edited = `Entry ${sequence} does not match its hashes.`;
  const hex = [
    entry_id.replaceAll("-", ""),
    sequence.toString(16).padStart(16, "0"),
    payload_hash.slice("sha256:".length),
    previous_hash.slice("sha256:".length),
  ];
  insist(`sha256:${await sha256(fromHex(hex.join("")))}` === chain_hash, edited);
  if (!payload) {
    insist("expired_by" in entry, edited);
    return { ...entry, checked: "Its chain hash matches." };
  }
  insist((await digest(canonical(payload))) === payload_hash, edited);
  insist(payload.recorded_at === entry.timestamp, edited);
  const record = payload.event_type === "ALE_PROPOSED" ? payload.record.ale : payload.record;
  const signature = await checkRecord(record, `entry ${sequence}`, attestation);
  return { ...entry, checked: `Its hashes match. ${signature}`, isSigned: signature === VERIFIES };
}

/** A row is an entry, or an entry with its session's `closing` or its `sar`. */
export async function checkRow(row, attestation) {
  if (!row.entry) return checkEntry(row, attestation);
  const entry = await checkEntry(row.entry, attestation);
  const closing = row.closing && (await checkEntry(row.closing, attestation));
  if (!row.sar) return { entry, closing };
  insist(
    (await digest(canonical(row.sar))) === entry.payload?.record.sar_hash,
    `The SAR is not that which entry ${entry.sequence} names.`,
  );
  return { entry, sar: row.sar, checked: await checkRecord(row.sar, "the SAR", attestation) };
}
