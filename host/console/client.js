// Signed requests to the host that served this page.

import { digest, random, toBase64url } from "./bytes.js";
import { checkAcknowledgement, checkRow, insist, readAttestation } from "./checks.js";

const PATIENCE_MS = 45_000;
/** The host ends a page early once it is this large. */
const PAGE_BYTES = 16 << 20;

export class Refused extends Error {
  constructor({ code, detail }) {
    super(detail);
    this.code = code;
  }
}

/** An answer that has an acknowledgement is returned even if it is a problem. */
export async function call(path, options = {}) {
  let response, bytes;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const url = new URL(`../${path}`, import.meta.url);
    response = await fetch(url, { ...options, signal, cache: "no-store" });
    bytes = await response.arrayBuffer();
  } catch {
    throw new Error("The host does not answer. Is “gec up” running?");
  }
  const body = await new Response(bytes).json().catch(() => null);
  if (body?.acknowledgement || (body && response.ok)) return { body, size: bytes.byteLength };
  if (body?.code) throw new Refused(body);
  throw new Error(`The host answered ${response.status}, and not as a GEC does.`);
}

export async function fetchAttestation() {
  return readAttestation((await call("v1/attestation")).body);
}

/** A principal at the console. */
export class Reader {
  #sign;
  #token;
  /** When the sign-in ends, by this machine's clock, if there is one. */
  signedInUntil = Infinity;
  /** A HEM Principal, who cannot `read`. */
  decidesOnly = false;

  constructor(name, sign, attestation) {
    this.name = name;
    this.#sign = sign;
    this.attestation = attestation;
  }

  forget() {
    this.#sign = this.#token = undefined;
  }

  /**
   * Runs operations, all of which must succeed. Each gives its `outcome`, its checked `rows`, and
   * the `next` page's `from_sequence` if there may be one.
   */
  async request(...operations) {
    if (!this.#sign) throw new Error("You are signed out.");
    const token = await this.#sign(
      { typ: "gec-request+jwt", kid: this.name },
      {
        aud: this.attestation.gec_instance_id,
        iat: Math.floor(Date.now() / 1000),
        jti: crypto.randomUUID(),
        operations,
        sign_in: this.#token,
      },
    );
    const headers = { "Content-Type": "application/jose" };
    const { body, size } = await call("v1/requests", { method: "POST", headers, body: token });
    const { acknowledgement, rows } = body;
    insist(acknowledgement, "The answer has no acknowledgement.");
    if (acknowledgement.kernel_signature?.key_id !== this.attestation.keyId) {
      this.attestation = await fetchAttestation();
    }
    await checkAcknowledgement(acknowledgement, token, this.attestation);

    const answer = async (outcome, index) => {
      if (outcome.refused) throw new Refused(outcome.refused);
      const sent = rows?.[index];
      insist(sent || outcome.signed_in, "The host sent no rows.");
      if (outcome.revealable) return { outcome, rows: sent };
      let next = sent?.at(-1)?.continue_from;
      const found = next === undefined ? (sent ?? []) : sent.slice(0, -1);
      const checked = await Promise.all(found.map((row) => checkRow(row, this.attestation)));
      const [query, last] = [outcome.readable, checked.at(-1)];
      if (query && last && (checked.length === query.limit || size >= PAGE_BYTES)) {
        next ??= (last.entry ?? last).sequence + (query.newest_first ? -1 : 1);
      }
      const at = acknowledgement.acknowledged_at;
      return { outcome, at, rows: checked, next: next >= 0 ? next : undefined };
    };
    return Promise.all(acknowledgement.results.map(answer));
  }

  async read(query) {
    return (await this.request({ read: query }))[0];
  }

  /** What the envelopes of one entry hold. It is the host's word until a hash says otherwise. */
  async originals(sequence, purpose) {
    const [{ rows }] = await this.request({ read_personal_data: { sequence, purpose } });
    return rows.flatMap((row) => row.envelopes).flatMap((envelope) => envelope.originals);
  }

  async signIn(code) {
    const token = toBase64url(random(32));
    const asked = { sign_in: { token_hash: await digest(token), code } };
    const [{ outcome, at }] = await this.request(asked);
    this.#token = token;
    this.signedInUntil = Date.now() + Date.parse(outcome.signed_in.expires_at) - Date.parse(at);
  }

  /** Finds out what the principal may see. It is refused if that is nothing. */
  async enter() {
    try {
      await this.read({ collection: "sessions", limit: 1 });
    } catch (error) {
      if (error.code !== "FORBIDDEN") throw error;
      await this.request({ list_escalations: {} });
      this.decidesOnly = true;
    }
  }
}
