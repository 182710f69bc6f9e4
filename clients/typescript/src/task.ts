/** The sessions at the GEC that one task uses. Actions in turn share one. */

import { randomUUID } from "node:crypto";
import type { Closer } from "./closer.js";
import { Unreachable, Unrecorded } from "./errors.js";
import type { JsonObject } from "./json.js";
import type { Lane } from "./lane.js";
import { NOT_BEGUN } from "./outcome.js";
import type { Backlog } from "./refusals.js";
import { messageOf, warn } from "./warn.js";

/** What a task needs of its agent. */
export interface Link {
  openLane(terms: JsonObject): Promise<Lane>;
  backlog: Backlog;
  onEscalation: ((hemId: string) => unknown) | undefined;
}

export class Task {
  readonly sarIds: string[] = [];
  #isOpen = true;
  readonly #terms: JsonObject;
  readonly #idle: Lane[] = [];
  readonly #retired: Lane[] = [];
  readonly #unclosed = new Set<Lane>();

  /** With a `closer`, the task does not wait for its closes. */
  constructor(
    readonly link: Link,
    onBehalfOf: string | undefined,
    private readonly closer?: Closer,
  ) {
    const user = onBehalfOf !== undefined && { on_behalf_of: onBehalfOf };
    this.#terms = { task_id: randomUUID(), ...user };
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  async openLane(): Promise<Lane> {
    await this.closer?.catchUp();
    const lane = await this.link.openLane(this.#terms);
    this.#unclosed.add(lane);
    return lane;
  }

  async take(): Promise<Lane> {
    if (!this.#isOpen) throw new Error("the session is closed; await each call within it");
    const lane = this.#idle.pop() ?? (await this.openLane());
    if (this.#isOpen) return lane;
    // The task has ended meanwhile, and what it had counted may be forgotten.
    await this.#closeLane(lane, false);
    throw new Error("the session was closed before the action had begun");
  }

  async giveBack(lane: Lane): Promise<void> {
    if (this.#isOpen) this.#idle.push(lane);
    else await this.#closeLane(lane, false);
  }

  async retire(lane: Lane, closeNow = true): Promise<void> {
    if ((!closeNow && this.#isOpen) || (await this.#closeLane(lane, false))) {
      this.#retired.push(lane);
    }
  }

  /** For an intent whose fate is unknown. Closing the session withdraws any escalation. */
  abandon(lane: Lane, cause: unknown): Promise<void> {
    lane.owe(NOT_BEGUN);
    return this.retire(lane, !(cause instanceof Unreachable));
  }

  /** Closes the task when `work` ends. An error of its own matters more than that of a close. */
  async during<T>(work: () => T | PromiseLike<T>): Promise<T> {
    let result: T;
    try {
      result = await work();
    } catch (error) {
      await this.close(true);
      throw error;
    }
    const unrecorded = await this.close(false);
    if (unrecorded) throw Object.assign(unrecorded, { result });
    return result;
  }

  async close(failed: boolean): Promise<Unrecorded | undefined> {
    this.#isOpen = false;
    let first: Unrecorded | undefined;
    for (const lane of [...this.#idle.splice(0), ...this.#retired.splice(0)]) {
      const error = await this.#closeLane(lane, failed);
      first ??= error;
    }
    return first;
  }

  async #closeLane(lane: Lane, failed: boolean): Promise<Unrecorded | undefined> {
    this.#unclosed.delete(lane);
    const terms = lane.termsOfClose(failed, !this.#isOpen && this.#unclosed.size === 0);
    // An outcome is never left for later, nor is the withdrawal of an escalation.
    if (this.closer && !lane.owes) {
      this.closer.add(lane.client, terms);
      return undefined;
    }
    try {
      const sarId = await lane.close(terms);
      if (sarId) this.sarIds.push(sarId);
      return undefined;
    } catch (cause) {
      const why = messageOf(cause);
      warn(`session ${lane.id} is not closed: ${why}`);
      return new Unrecorded(`the session's work is done, but it is open: ${why}`, { cause });
    }
  }
}
