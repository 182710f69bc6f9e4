/** Closes the sessions of calls that had no session around them, while their callers go on. */

import { setTimeout as sleep } from "node:timers/promises";
import type { Client } from "./client.js";
import { Unreachable, Unrecorded } from "./errors.js";
import { at, type JsonObject, textAt } from "./json.js";
import { codeOf } from "./lane.js";
import { messageOf, warn } from "./warn.js";

/** Closes that come within this time share one request, and so one round of witnessing. */
const LINGER_MS = 50;
/** An object has room for 256 sessions, so callers wait rather than run further ahead than this. */
const BATCH = 32;
/** For how long a receipt is awaited, before the GEC is asked whether the close took effect. */
const PATIENCE_MS = 2000;

interface Close {
  client: Client;
  terms: JsonObject;
}
type Failure = [Close, unknown];

const idOf = (close: Close) => textAt(close.terms, "session_id");

/** Its timers and requests keep the process alive until each close has been tried. */
export class Closer {
  readonly #queue: Close[] = [];
  /** May still be open. They are sent again with the next close. */
  readonly #failed: Close[] = [];
  /** Closed or refused, says the enclave. Only `flush` asks again. */
  readonly #unconfirmed: Close[] = [];
  /** The batch that is being gathered or sent. */
  #step: Promise<void> | undefined;

  add(client: Client, terms: JsonObject): void {
    this.#queue.push(...this.#failed.splice(0), { client, terms });
    this.#step ??= this.#next();
  }

  async catchUp(): Promise<void> {
    while (this.#queue.length >= BATCH) await this.#step;
  }

  /** Waits for each close and its receipt, for as long as its client tries a request. */
  async flush(): Promise<void> {
    while (this.#step) await this.#step;
    const closes = [...this.#failed.splice(0), ...this.#unconfirmed.splice(0)];
    while (closes[0]) {
      const { client } = closes[0];
      const batch = takeBatch(closes, client);
      const left = await send(client, batch, client.timeoutMs).catch((error: unknown) =>
        batch.map((close): Failure => [close, error]),
      );
      if (left[0]) {
        const [, cause] = left[0];
        const count = this.#failed.push(...left.map(([close]) => close), ...closes);
        const why = `the calls are done, but ${count} of their closes are not confirmed`;
        throw new Unrecorded(`${why}: ${messageOf(cause)}`, { cause });
      }
    }
  }

  async #next(): Promise<void> {
    await sleep(this.#queue.length < BATCH ? LINGER_MS : 0);
    const client = this.#queue[0]?.client;
    if (client) {
      const open = new Set(takeBatch(this.#queue, client));
      await this.#close(client, open).catch((error: unknown) => {
        // Whatever waits behind them would take as long to fail.
        this.#fail([...open, ...this.#queue.splice(0)].map((close) => [close, error]));
      });
    }
    this.#step = this.#queue.length > 0 ? this.#next() : undefined;
  }

  /** Throws only if the GEC cannot be asked. `open` then holds those that may be open. */
  async #close(client: Client, open: Set<Close>): Promise<void> {
    const deadline = performance.now() + client.timeoutMs;
    for (let patience = PATIENCE_MS; open.size > 0; patience *= 2) {
      const batch = [...open];
      try {
        return this.#fail(await send(client, batch, Math.min(patience, client.timeoutMs)));
      } catch (error) {
        if (!(error instanceof Unreachable) || performance.now() >= deadline - patience)
          throw error;
      }
      // The host's CLOSE_PENDING is only its word. This answer is the enclave's.
      const asked = batch.map((close) => ({ session_status: { session_id: idOf(close) } }));
      const answer = await client.send(asked);
      for (const [index, close] of batch.entries()) {
        const state = answer.refusal(index)?.code ?? at(answer.result(index), "phase");
        if (state !== "CLOSING" && state !== "SESSION_NOT_OPEN") continue;
        const hint = "are the transparency service and the witnesses up?";
        warn(`session ${idOf(close)} is closed, but its record has no confirmed receipt; ${hint}`);
        open.delete(close);
        this.#unconfirmed.push(close);
      }
    }
  }

  #fail(failures: Failure[]): void {
    for (const [close, error] of failures) {
      warn(`session ${idOf(close)} is not closed: ${messageOf(error)}`);
      (codeOf(error) ? this.#unconfirmed : this.#failed).push(close);
    }
  }
}

/** Removes the oldest that can share a request. Renewed credentials have another client. */
function takeBatch(closes: Close[], client: Client): Close[] {
  const other = closes.findIndex((close) => close.client !== client);
  return closes.splice(0, other < 0 ? BATCH : Math.min(other, BATCH));
}

/** Returns those that the enclave refused to close. */
async function send(client: Client, batch: Close[], timeoutMs: number): Promise<Failure[]> {
  const operations = batch.map(({ terms }) => ({ close_session: terms }));
  const answer = await client.send(operations, { timeoutMs });
  return batch.flatMap((close, index): Failure[] => {
    const refusal = answer.refusal(index);
    return refusal && refusal.code !== "SESSION_NOT_OPEN" ? [[close, refusal]] : [];
  });
}
