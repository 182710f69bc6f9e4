// The enclave's attestation: the banner on every page, and the view.

import { badge, code, empty, facts, h, time } from "./dom.js";
import { entryList } from "./entries.js";

const ROOTS = new Map([
  ["none", ["bad", "No root of trust.", "Nothing vouches for the code that signs these records."]],
  ["emulated", ["warn", "Emulated root of trust.", "A software TPM: its host can read the key."]],
  ["provider", ["warn", "Root of trust: the cloud provider.", "Its software is the TPM, and it can read the key."]],
  ["tpm", ["good", "Root of trust: a TPM.", "That is the host’s copy of the verifier’s result."]],
  ["sev-snp", ["good", "Root of trust: SEV-SNP.", "That is the host’s copy of the verifier’s result."]],
]);

const HISTORY = ["ENCLAVE_ATTESTED", "ATTESTATION_LOST", "VERIFIER_NOTICE"];

const hasExpired = (attestation) => Date.parse(attestation.expires_at) <= Date.now();

const bannerOf = (tone, title, ...text) =>
  h("p", { className: `banner ${tone}` }, h("b", {}, title), " ", text);

export const unknownRoot = (error) => bannerOf("bad", "The root of trust is unknown.", error.message);

export function banner(attestation) {
  const root = attestation.status === "affirming" ? attestation.root_of_trust : "none";
  const [tone, title, text] = ROOTS.get(root) ?? ROOTS.get("none");
  if (hasExpired(attestation)) {
    return bannerOf("bad", "The attestation has expired.", `Nothing is permitted. ${title}`);
  }
  return bannerOf(tone, title, `${text} Records are labelled ${attestation.label}.`);
}

async function history(reader) {
  const read = (event_type) => ({
    read: { collection: "entries", event_type, newest_first: true, limit: 10 },
  });
  const entries = (await reader.request(...HISTORY.map(read))).flatMap(({ rows }) => rows);
  entries.sort((one, other) => other.sequence - one.sequence);
  return [
    h("h2", {}, "Latest attestations, losses and notices"),
    entries.length ? entryList(entries) : empty("None are within your grant."),
  ];
}

export async function attestationView(reader) {
  const { attestation } = reader;
  const { binding, status, root_of_trust: root } = attestation;
  const card = (title, pairs) => h("section", { className: "card" }, h("h2", {}, title), facts(pairs));
  const compromised = attestation.keys.filter((key) => key.compromised).length;
  const cards = [
    card("The verifier’s result", [
      ["Root of trust", badge(ROOTS.get(root)?.[0] ?? "bad", root)],
      ["Appraisal", status === "none" ? "none: there is no evidence" : status],
      ["Label", attestation.label],
      ["Approved image", attestation.reference ?? "none"],
      ["Issued", time(attestation.issued_at)],
      [hasExpired(attestation) ? "Expired" : "Expires", time(attestation.expires_at)],
      ["Witnessed by then", `${attestation.witnessed.size} entries`],
    ]),
    card("The enclave", [
      ["Instance", code(attestation.gec_instance_id)],
      ["Signing key", [code(attestation.keyId), ` (${binding.key_origin})`]],
      ["Compromised keys", compromised > 0 && badge("bad", compromised)],
      ["Policy", [`version ${binding.policy_version}, `, code(binding.cedar_policy_hash)]],
      ["Version", binding.kernel_version],
      ["Boot counter", binding.boot_counter || "none"],
    ]),
  ];
  return [h("div", { className: "cards" }, cards), !reader.decidesOnly && (await history(reader))];
}
