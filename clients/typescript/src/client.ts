/** Signs requests, retries them safely, and believes only what the enclave has signed. */

import { randomUUID } from "node:crypto";
import { closeSync, openSync } from "node:fs";
import { open } from "node:fs/promises";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Attestation, Trust } from "./attestation.js";
import type { Credentials } from "./credentials.js";
import {
  AttestationExpired,
  GecError,
  Refused,
  Unreachable,
  Unsendable,
  Untrusted,
} from "./errors.js";
import { Http } from "./http.js";
import { signerOf } from "./jose.js";
import { at, isObject, type Json, type JsonObject, listAt, textAt } from "./json.js";
import { messageOf, warn } from "./warn.js";

const LONGEST_PAUSE_MS = 500;
const TRANSIENT = [408, 429, 502, 503, 504];
const MAX_REQUEST = 1 << 20;
const READS = ["read", "read_personal_data", "list_escalations"];

export interface ClientOptions {
  /** For how long one request is tried. 30,000 by default. */
  timeoutMs?: number;
  /** Refuses an emulated or unattested GEC. */
  requireHardware?: boolean;
  /** A file to which each acknowledgement is appended before it is believed. */
  acknowledgements?: string;
}

/** Says whose personal data an operation holds. */
export interface Mark {
  subject: string;
  /** JSON Pointers into the operation's arguments, such as `/metadata/customer`. */
  fields: readonly string[];
  operation?: number;
}

export interface SendOptions {
  personalData?: readonly Mark[];
  timeoutMs?: number;
}

/** An acknowledgement that has been checked. `rows` is only the host's word. */
export class Answer {
  constructor(
    readonly acknowledgement: JsonObject,
    readonly rows: Json | undefined,
  ) {}

  refusal(index = 0): Refused | undefined {
    const refused = at(listAt(this.acknowledgement, "results")[index], "refused");
    if (refused === undefined) return undefined;
    return new Refused(textAt(refused, "code"), textAt(refused, "detail"), true);
  }

  /** The result of one operation, less the name of its kind. A refusal is thrown. */
  result(index = 0): Json {
    const refusal = this.refusal(index);
    if (refusal) throw refusal;
    const [result] = Object.values(listAt(this.acknowledgement, "results")[index] ?? {});
    if (result === undefined) throw new RangeError(`the request had no operation ${index}`);
    return result;
  }
}

/** Sends any operation of the API. */
export class Client {
  timeoutMs: number;
  readonly #credentials: Credentials;
  readonly #kept: string | undefined;
  readonly #signer: (claims: Json) => string;
  readonly #trust: Trust;
  readonly #http: Http;
  #attestation: Attestation | undefined;

  constructor(credentials: Credentials, options: ClientOptions = {}) {
    this.#credentials = credentials;
    this.timeoutMs = options.timeoutMs ?? 30_000;
    if (!(this.timeoutMs > 0)) throw new RangeError("`timeoutMs` must be a positive number");
    this.#signer = signerOf(credentials.agent, credentials.key);
    this.#trust = new Trust(credentials.trust, options.requireHardware ?? false);
    this.#http = new Http(credentials.url, credentials.ca);
    this.#kept = options.acknowledgements && resolve(options.acknowledgements);
    try {
      if (this.#kept !== undefined) closeSync(openSync(this.#kept, "a", 0o600));
    } catch (cause) {
      throw this.#cannotKeep(cause);
    }
  }

  get credentials(): Credentials {
    return this.#credentials;
  }

  /** What the verifier says of the GEC. It may have expired: see `hasExpired`. */
  attestation(): Promise<Attestation> {
    return retry(this.timeoutMs, (deadline) => this.#current(deadline));
  }

  /** One operation, and its result. */
  async call(operation: JsonObject): Promise<Json> {
    return (await this.send([operation])).result();
  }

  /** Every attempt sends the same bytes, so the operations take effect at most once. */
  send(operations: readonly JsonObject[], options: SendOptions = {}): Promise<Answer> {
    let token: string | undefined;
    // A repeated read gets no rows, and a new one does no harm.
    const onlyReads = operations.every((operation) => READS.some((kind) => kind in operation));
    return retry(options.timeoutMs ?? this.timeoutMs, async (deadline) => {
      if (token === undefined || onlyReads) {
        token = this.#sign(await this.#current(deadline), operations, options.personalData ?? []);
      }
      const { acknowledgement, rows } = await this.#fetch("/v1/requests", token, deadline);
      const keyId = at(acknowledgement, "kernel_signature", "key_id");
      if (!isObject(acknowledgement) || typeof keyId !== "string") {
        throw new Untrusted("the acknowledgement is malformed");
      }
      const known = await this.#current(deadline);
      const attestation = known.keyId === keyId ? known : await this.#appraise(deadline);
      attestation.check(acknowledgement, token);
      await this.#keep(acknowledgement);
      return new Answer(acknowledgement, rows);
    });
  }

  async #keep(acknowledgement: JsonObject): Promise<void> {
    if (this.#kept === undefined) return;
    try {
      const line = Buffer.from(`${JSON.stringify(acknowledgement)}\n`);
      const file = await open(this.#kept, "a", 0o600);
      try {
        // One write, so that the lines of calls that overlap are not mixed.
        if ((await file.write(line)).bytesWritten < line.length) throw new Error("no space");
        await file.sync();
      } finally {
        await file.close();
      }
    } catch (cause) {
      throw this.#cannotKeep(cause);
    }
  }

  #cannotKeep(cause: unknown): GecError {
    const why = `cannot keep acknowledgements in ${this.#kept}: ${messageOf(cause)}`;
    return new GecError(why, { cause });
  }

  #sign(gec: Attestation, operations: readonly JsonObject[], marks: readonly Mark[]): string {
    const personal_data = marks.map(({ operation = 0, subject, fields }) => {
      return { operation, subject, fields: [...fields] };
    });
    const token = this.#signer({
      aud: gec.instance,
      iat: Math.floor(Date.now() / 1000),
      jti: randomUUID(),
      operations: [...operations],
      ...(marks.length > 0 && { personal_data }),
    });
    if (token.length > MAX_REQUEST) {
      throw new Unsendable(`takes the request past the limit of ${MAX_REQUEST} bytes`);
    }
    return token;
  }

  async #current(deadline: number): Promise<Attestation> {
    const known = this.#attestation;
    return known && !known.hasExpired ? known : this.#appraise(deadline);
  }

  async #appraise(deadline: number): Promise<Attestation> {
    const answer = await this.#fetch("/v1/attestation", undefined, deadline);
    this.#attestation = this.#trust.appraise(answer);
    return this.#attestation;
  }

  async #fetch(path: string, token: string | undefined, deadline: number): Promise<JsonObject> {
    const { status, body } = await this.#http.request(path, token, deadline);
    const answer = objectIn(body);
    if (answer && (status === 200 || isObject(answer.acknowledgement))) return answer;
    const [code, detail] = [answer?.code, answer?.detail];
    const said = typeof detail === "string" ? detail : "";
    const cause = typeof code === "string" ? new Refused(code, said, false) : undefined;
    if (TRANSIENT.includes(status)) {
      throw new Unreachable(`the host is not serving: ${cause?.message ?? status}`, { cause });
    }
    throw cause ?? new Untrusted(`the host answered ${status}, and not as a GEC does`);
  }
}

function objectIn(text: string): JsonObject | undefined {
  try {
    const parsed: unknown = JSON.parse(text);
    return isObject(parsed) ? parsed : undefined;
  } catch {
    return undefined;
  }
}

async function retry<T>(timeoutMs: number, attempt: (deadline: number) => Promise<T>): Promise<T> {
  const deadline = performance.now() + timeoutMs;
  for (let pause = 20; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    try {
      return await attempt(deadline);
    } catch (error) {
      const mayPass = error instanceof Unreachable || error instanceof AttestationExpired;
      if (!mayPass || performance.now() + 2 * pause >= deadline) throw error;
      // Once, when it has become clear that this is no hiccup.
      if (pause < LONGEST_PAUSE_MS && 2 * pause >= LONGEST_PAUSE_MS) {
        warn(`trying again for up to ${timeoutMs / 1000} s: ${error.message}`);
      }
    }
    await sleep(pause);
  }
}
