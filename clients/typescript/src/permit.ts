/** Getting a permit for one call, and ending it. */

import { isDeepStrictEqual } from "node:util";
import { metadataOf, plainOf } from "./arguments.js";
import type { Mark } from "./client.js";
import {
  Denied,
  GecError,
  PartlyRun,
  Refused,
  Unreachable,
  Unrecorded,
  Unsendable,
  Untrusted,
} from "./errors.js";
import { awaitHuman, limitIn } from "./escalation.js";
import { marksOf, type Personal } from "./intent.js";
import { at, type Json, type JsonObject, textAt } from "./json.js";
import { codeOf, type Lane } from "./lane.js";
import { NOT_BEGUN, type Outcome, outcomeOfError, outcomeOfResult } from "./outcome.js";
import type { Task } from "./task.js";
import { messageOf, warn } from "./warn.js";

const SESSIONS_ON_AN_OBJECT = 256;

export interface Call {
  action: string;
  /** Reads the arguments afresh. */
  args: () => object;
  personal: Personal;
  signal: AbortSignal | undefined;
}

interface Declaration {
  plain: JsonObject;
  marks: Mark[];
}

export class Permit {
  private constructor(
    private readonly task: Task,
    private readonly lane: Lane,
    private readonly call: Call,
  ) {}

  /** The only way to a `Permit`. */
  static async get(task: Task, call: Call): Promise<Permit> {
    const { action, signal } = call;
    signal?.throwIfAborted();
    const declared = declare(call);
    const lane = await decide(task, call, declared).catch((error: unknown) => {
      const isOwn = [Unreachable, Untrusted, Refused].some((kind) => error instanceof kind);
      if (isOwn && codeOf(error) === undefined) {
        const reason = error instanceof Untrusted ? "GEC_UNTRUSTED" : "NO_DECISION";
        task.link.backlog.add({ action, reason });
      }
      throw error;
    });
    const permit = new Permit(task, lane, call);
    try {
      signal?.throwIfAborted();
      // An object or a list may have been changed while the decision was awaited.
      if (!isDeepStrictEqual(declare(call), declared)) {
        await lane.refuse({ action, reason: "ARGUMENTS_CHANGED" });
        throw new Unsendable("changed after the GEC had seen it");
      }
    } catch (error) {
      await permit.giveUp(NOT_BEGUN);
      throw error;
    }
    return permit;
  }

  async run<T>(work: () => T | PromiseLike<T>): Promise<T> {
    let result: T;
    try {
      result = await work();
      if (isGenerator(result)) {
        throw new TypeError("a generator would run after its permit had ended; return a list");
      }
    } catch (error) {
      throw await this.fail(error);
    }
    await this.finish(result);
    return result;
  }

  async finish(result: unknown): Promise<void> {
    try {
      await this.#end(outcomeOfResult(result));
    } catch (cause) {
      const why = `\`${this.call.action}\` was done but is not recorded: ${messageOf(cause)}`;
      throw Object.assign(new Unrecorded(why, { cause }), { result });
    }
  }

  /** Returns what to throw. Once the tool has begun, no error may look as though it had not run. */
  async fail(cause: unknown): Promise<unknown> {
    await this.giveUp(outcomeOfError(cause, this.call.signal?.aborted ?? false));
    if (!(cause instanceof GecError)) return cause;
    const why = `\`${this.call.action}\` had begun when it met this: ${cause.message}`;
    return new PartlyRun(why, { cause });
  }

  /** Never throws, since the caller has an error of its own. */
  async giveUp(outcome: Outcome): Promise<void> {
    await this.#end(outcome).catch((error: unknown) => {
      warn(`the outcome of ${this.call.action} is not recorded: ${messageOf(error)}`);
    });
  }

  async #end(outcome: Outcome): Promise<void> {
    try {
      await this.lane.record(outcome);
    } finally {
      await this.task.giveBack(this.lane);
    }
  }
}

function isGenerator(value: unknown): boolean {
  return /Generator\]$/.test(Object.prototype.toString.call(value));
}

/** An `Unsendable` is returned, to be thrown where there is a session to log it in. */
function declare({ args, personal }: Call): Declaration | Unsendable {
  try {
    const plain = plainOf(args());
    return { plain, marks: marksOf(personal, plain) };
  } catch (error) {
    if (error instanceof Unsendable) return error;
    throw error;
  }
}

async function decide(task: Task, call: Call, declared: Declaration | Unsendable): Promise<Lane> {
  const { action, signal } = call;
  const [lane, decided] = await submit(task, action, declared);
  const decision = at(decided, "decision");
  if (decision === "HEM_ROUTED") {
    await awaitHuman({ task, lane, action, hemId: textAt(decided, "hem_id"), signal });
  } else if (decision !== "PERMIT") {
    await task.giveBack(lane);
    const rule = String(at(decided, "record_id") ?? at(decided, "policy_reference"));
    const failed = at(decided, "evaluation_failed") === true;
    throw new Denied(action, textAt(decided, "deny_code"), rule, limitIn(decided), failed);
  }
  return lane;
}

async function submit(
  task: Task,
  action: string,
  declared: Declaration | Unsendable,
): Promise<[Lane, Json]> {
  for (let tried = 0; ; tried++) {
    const lane = await task.take();
    try {
      if (declared instanceof Unsendable) throw declared;
      const metadata = metadataOf(declared.plain, lane.isCurrent);
      return [lane, await lane.submit(action, metadata, declared.marks)];
    } catch (error) {
      const code = codeOf(error);
      if (error instanceof Unsendable) {
        await lane.refuse({ action, reason: "ARGUMENTS_INVALID", detail: error.logged });
        await task.giveBack(lane);
      } else if (code === "SESSION_NOT_OPEN" || code === "SESSION_FULL") {
        // If a revocation ended it, the GEC will refuse to open another.
        await task.retire(lane);
        if (tried < SESSIONS_ON_AN_OBJECT) continue;
      } else {
        await (code === undefined ? task.abandon(lane, error) : task.giveBack(lane));
      }
      throw error;
    }
  }
}
