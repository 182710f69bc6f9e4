// The list of sessions, and one session with its SAR and its entries.

import { badge, code, empty, facts, h, hint, paged, sessionLink, table, time } from "./dom.js";
import { members, pagedEntries } from "./entries.js";

const TONES = new Map([["ALLOW", "good"], ["ESCALATE", "warn"]]);

const decision = (word) => badge(TONES.get(word) ?? "bad", word);

function state(closing) {
  if (!closing) return badge("open", "Open");
  const reason = closing.payload?.record.close_reason ?? "Closed";
  return badge(["NORMAL_COMPLETION", "Closed"].includes(reason) ? "plain" : "bad", reason);
}

function cells({ entry, closing }) {
  const [opened, closed] = [entry.payload?.record, closing?.payload?.record];
  return [
    opened
      ? sessionLink(opened.session_id, `Session ${opened.session_sequence_number}`)
      : `Session ${entry.session} (expired)`,
    opened?.agent_id,
    opened?.so_type_id,
    time(entry.timestamp),
    state(closing),
    closed && decision(closed.governance_decision),
  ];
}

export function sessionsView(reader) {
  const { row, ...parts } = table(["Session", "Agent", "Object type", "Opened", "State", "Decision"]);
  const show = (rows) => rows.map(cells).map(row);
  const query = { collection: "sessions", newest_first: true };
  return paged(reader, query, { ...parts, show, none: "There is no session to show." });
}

function sarCard({ sar, checked }) {
  const counts = sar.audit_summary;
  return h(
    "section",
    { className: "card" },
    h("h2", {}, "Session Audit Record"),
    facts([
      ["Decision", decision(sar.governance_decision)],
      ["Closed", time(sar.close_timestamp)],
      ["Transitions", counts.total_transitions],
      ["Escalations", counts.hem_events_count],
      ["Violations", counts.cap_violation_count],
      ["Note", sar.note && badge("bad", sar.note)],
    ]),
    hint(checked),
    h("details", {}, h("summary", {}, "The whole record"), members(sar)),
  );
}

function openedCard({ entry, closing }) {
  const opened = entry.payload?.record;
  const parent = opened?.causal_parent_id;
  return h(
    "section",
    { className: "card" },
    h("h2", {}, `Session ${opened?.session_sequence_number ?? entry.session}`),
    facts([
      ["State", state(closing)],
      ["Opened", time(entry.timestamp)],
      ["Id", opened && code(opened.session_id)],
      ["Agent", opened?.agent_id],
      ["Object", opened && [opened.so_type_id, " ", code(opened.so_id)]],
      ["Mission", opened?.mission_ref],
      ["SAR of its cause", parent && code(parent)],
      ["Reported by", entry.payload?.reported_by],
    ]),
  );
}

export async function sessionView(reader, session_id) {
  const read = (collection) => ({ read: { collection, session_id, limit: 1 } });
  const answers = await reader.request(read("sessions"), read("sars"));
  const [session, sar] = answers.map(({ rows }) => rows[0]);
  if (!session) return empty("There is no such session, or it is outside your grant.");
  return [
    h("div", { className: "cards" }, openedCard(session), sar?.sar && sarCard(sar)),
    h("h2", {}, "Entries"),
    await pagedEntries(reader, { session_id }, "It has no entries."),
  ];
}
