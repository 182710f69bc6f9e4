// Log entries, each of which opens to show its record.

import { badge, code, facts, h, hint, paged, sessionLink, time, userText } from "./dom.js";

/** The members that say most about a record, in the order in which its summary gives them. */
const TELLING = [
  "alert_trigger", "requested_action", "action", "actual_action", "decision_type", "deny_code",
  "close_reason", "match_result", "result", "principal_id", "kernel_version", "kind", "cause",
  "policy_reference", "detail", "reason", "rationale",
];

const GRAVE = /DENY|VIOLATION|GAP|ANOMALY|ALERT_FIRED|LOST|FAILED|REVOKED|SUSPENDED|NOTICE/;

function gist(record) {
  const told = [...TELLING.map((name) => record[name]), record.declared_goal?.description];
  return told.filter((value) => typeof value === "string" && value.length < 500).slice(0, 3);
}

export function members(record) {
  const shown = (name, value) => {
    if (value === null) return h("span", { className: "hint" }, "null");
    if (name === "session_id") return sessionLink(value, code(value));
    if (typeof value === "object") return h("pre", {}, JSON.stringify(value, null, 2));
    return userText(String(value));
  };
  return facts(Object.entries(record).map(([name, value]) => [code(name), shown(name, value)]));
}

function entryItem(entry) {
  const { payload } = entry;
  const type = payload?.event_type ?? entry.event_type;
  const tone = GRAVE.test(type) ? "bad" : type.startsWith("HEM_") ? "warn" : "plain";
  const summary = h(
    "summary",
    {},
    h("span", { className: "sequence" }, entry.sequence),
    time(entry.timestamp),
    h("span", {}, badge(tone, type)),
    h("span", { className: "gist" }, payload ? gist(payload.record).join(" · ") : "Expired"),
  );
  const content = payload
    ? [
        payload.reported_by && hint(`Reported by ${payload.reported_by}, not decided by the GEC.`),
        members(payload.record),
      ]
    : h("p", {}, `Its payload has expired. Entry ${entry.expired_by} records the deletion.`);
  const body = h("div", {}, content, hint(entry.checked, " ", code(entry.chain_hash)));
  return h("li", {}, h("details", {}, summary, body));
}

export const entryList = (entries) => h("ol", { className: "entries" }, entries.map(entryItem));

export function pagedEntries(reader, query, none) {
  const view = { element: entryList([]), show: (rows) => rows.map(entryItem), none };
  return paged(reader, { collection: "entries", ...query }, view);
}
