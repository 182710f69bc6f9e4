/** The wait for a human. */

import { setTimeout as sleep } from "node:timers/promises";
import {
  Denied,
  type Limit,
  Redirected,
  Refused,
  Terminated,
  Undecided,
  Unreachable,
} from "./errors.js";
import { at, type Json, textAt } from "./json.js";
import { codeOf, type Lane } from "./lane.js";
import type { Task } from "./task.js";
import { warn } from "./warn.js";

// Each poll is an entry in the log, so they slow down as the wait goes on.
const SHORTEST_PAUSE_MS = 200;
const LONGEST_PAUSE_MS = 5000;
/** A wait for a human outlasts a restart of the GEC that takes less than this. */
const OUTAGE_MS = 60_000;

interface Escalation {
  task: Task;
  lane: Lane;
  action: string;
  hemId: string;
  signal: AbortSignal | undefined;
}

/** Returns on a permit. Otherwise it gives up the lane, and throws. */
export async function awaitHuman(escalation: Escalation): Promise<void> {
  const { task, lane, action, hemId } = escalation;
  const status = await poll(escalation).catch(async (error: unknown) => {
    await task.abandon(lane, error);
    throw error;
  });
  if (lane.isPermitted(status)) return;
  if (at(status, "phase") === "READY") {
    await task.giveBack(lane);
    const overruled = at(status, "overruled");
    if (overruled) {
      const rule = textAt(overruled, "policy_reference");
      throw new Denied(action, "POLICY_DENY", rule, limitIn(overruled));
    }
    if (at(status, "last_hem_decision") !== "REDIRECT") {
      throw new Refused("IDP_MISSING", "it was approved, but its permit has expired", false);
    }
    const instead = at(status, "redirect_action");
    throw new Redirected(action, hemId, typeof instead === "string" ? instead : undefined);
  }
  await task.retire(lane);
  try {
    // A closed session cannot be asked why it ended, but a termination revokes the mandate.
    await task.giveBack(await task.openLane());
  } catch (error) {
    throw codeOf(error) === "MANDATE_REVOKED" ? new Terminated(action, hemId) : error;
  }
  throw new Undecided(action, hemId);
}

/** Returns the session's status once it waits no more, or null if it has been closed. */
async function poll({ task, lane, action, hemId, signal }: Escalation): Promise<Json> {
  if (task.link.onEscalation) await task.link.onEscalation(hemId);
  else warn(`${action} waits for a human to decide escalation ${hemId}`);
  const started = performance.now();
  let heard = started;
  while (task.isOpen) {
    const pause = Math.max((performance.now() - started) / 10, SHORTEST_PAUSE_MS);
    await sleep(Math.min(pause, LONGEST_PAUSE_MS), undefined, { signal });
    try {
      const status = await lane.status();
      if (at(status, "phase") !== "HEM_PENDING_ACTIVE") return status;
      heard = performance.now();
    } catch (error) {
      if (codeOf(error) === "SESSION_NOT_OPEN") return null;
      if (!(error instanceof Unreachable) || performance.now() - heard > OUTAGE_MS) throw error;
    }
  }
  throw new Undecided(action, hemId);
}

export function limitIn(denial: Json): Limit | undefined {
  const history = at(denial, "limit", "history");
  if (!history) return undefined;
  return {
    name: textAt(history, "name"),
    measure: textAt(history, "measure"),
    per: textAt(history, "per"),
    windowSeconds: Number(at(history, "window_seconds")),
    total: String(at(denial, "limit", "total")),
  };
}
