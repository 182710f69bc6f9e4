/** The client's own refusals, which the log is to have as well as the GEC's. */

import type { JsonObject } from "./json.js";

const NAME = /^[A-Za-z0-9\-_.:/@+*]{1,96}$/;
const IN_A_REQUEST = 100;
const MOST_KINDS = 1000;

export interface Refusal {
  action: string;
  reason: string;
  detail?: string;
  /** How many calls it stands for, if more than one. */
  times?: number;
}

export function operationOf(refusal: Refusal, session_id?: string): JsonObject {
  const { action, reason, times = 1 } = refusal;
  const detail = `${times > 1 ? `${times} calls.` : ""} ${refusal.detail ?? ""}`.trim();
  const optional = { ...(NAME.test(action) && { action }), ...(detail && { detail }) };
  return { record_refusal: { reason, ...optional, ...(session_id && { session_id }) } };
}

/** Refusals that could not be logged at the time. They go with the agent's next request. */
export class Backlog {
  readonly #kinds = new Map<string, Refusal>();

  add(refusal: Refusal): void {
    const keyOf = (it: Refusal) => JSON.stringify([it.action, it.reason, it.detail]);
    const fits = this.#kinds.has(keyOf(refusal)) || this.#kinds.size < MOST_KINDS;
    const kind = fits ? refusal : { action: "", reason: refusal.reason };
    const times = (this.#kinds.get(keyOf(kind))?.times ?? 0) + (refusal.times ?? 1);
    this.#kinds.set(keyOf(kind), { ...kind, times });
  }

  take(): Refusal[] {
    const taken = [...this.#kinds].slice(0, IN_A_REQUEST);
    for (const [key] of taken) this.#kinds.delete(key);
    return taken.map(([, refusal]) => refusal);
  }
}
