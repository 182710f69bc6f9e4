// The escalations that wait for a human.

import { canonical, digest } from "./bytes.js";
import { insist } from "./checks.js";
import {
  badge, code, empty, facts, h, hint, paged, sessionLink, time, unlessSigned, userText,
} from "./dom.js";

/** GAR 8.2, from class 1. */
const CLASSES = [
  "Routed by policy", "Escalated by the agent", "Proximity triggered", "Mission validity failed",
  "Jurisdictional conflict", "Tier 0 observed", "Tier 1 observed", "Tier 3 anticipated",
  "Tier 3 observed", "Budget exhausted",
];

/** A revoked session's unfinished work is listed by its ALE-003, which may still be a proposal. */
function partialState(entry, ale) {
  return h(
    "section",
    { className: "card" },
    h("h2", {}, "Partial state", " ", badge("warn", "Revoked session"), unlessSigned(entry)),
    facts([
      ["Agent", ale.agent_id],
      ["Object's state", ale.so_state_at_suspension],
      ["Last action", ale.last_committed_action],
      ["Decide by", time(ale.disposition_required_by)],
      ["Session", sessionLink(ale.session_id, code(ale.session_id))],
      ["Escalation", code(ale.hem_escalation_id)],
    ]),
    hint(entry.checked),
  );
}

/** `pending` is the enclave's word on it, which only the HEM Principal that it is with gets. */
function card(entry, pending, call) {
  const request = entry.payload?.record;
  if (!request) return empty(`The payload of entry ${entry.sequence} has expired.`);
  if (entry.payload.event_type !== "HEM_TRIGGERED") return partialState(entry, request.ale ?? request);
  const { trigger_class: kind, session_id: session, requested_action: action } = request;
  const { goal_summary: goal, metadata } = call ?? request;
  const { approvals, deadline } = pending ?? {};
  return h(
    "section",
    { className: "card" },
    h("h2", {}, action ?? "No action", " ", badge("warn", CLASSES[kind - 1]), unlessSigned(entry)),
    facts([
      ["Agent", request.agent_id],
      ["Goal", userText(goal)],
      ["Why it waits", userText(request.detail)],
      ["Policy", request.policy_reference ?? request.record_id],
      ["Metadata", metadata !== undefined && h("pre", {}, JSON.stringify(metadata, null, 2))],
      ["Raised", time(entry.timestamp)],
      ["Approvals", approvals && `${approvals.given} of ${approvals.needed}`],
      ["Decide by", deadline && (deadline.startsWith("9999") ? "No deadline" : time(deadline))],
      ["Session", pending ? code(session) : sessionLink(session, code(session))],
      ["Escalation", code(request.hem_id)],
      ["Decide with", pending && code(`gec escalation ${pending.partial_state ? "dispose" : "decide"}`)],
    ]),
    hint(entry.checked),
  );
}

/** The call with nothing taken out, unless it has been erased. The reading is logged. */
async function wholeCall(reader, { sequence, payload }) {
  if (!payload.record.call_hash) return undefined;
  for (const { kind, value } of await reader.originals(sequence, "to decide the escalation")) {
    if (kind !== "CALL") continue;
    const isIt = (await digest(canonical(value))) === payload.record.call_hash;
    insist(isIt, `The host sent another call than that of escalation ${payload.record.hem_id}.`);
    return value;
  }
  return undefined;
}

async function own(reader) {
  const [{ outcome, rows }] = await reader.request({ list_escalations: {} });
  const cards = [];
  for (const [index, pending] of outcome.escalations.entries()) {
    const isIt = rows[index]?.payload?.record.hem_id === pending.hem_id;
    insist(isIt, `The host did not send the request of escalation ${pending.hem_id}.`);
    cards.push(card(rows[index], pending, await wholeCall(reader, rows[index])));
  }
  return cards.length ? h("div", { className: "stack" }, cards) : empty("No escalation waits for you.");
}

export function escalationsView(reader) {
  if (reader.decidesOnly) return own(reader);
  return paged(reader, { collection: "escalations" }, {
    element: h("div", { className: "stack" }),
    show: (rows) => rows.map((entry) => card(entry)),
    none: "No escalation waits for a decision.",
  });
}
