// Audit Alerts, newest first, each with who has acknowledged it.

import { badge, h, paged, sessionLink, table, time, unlessSigned, userText } from "./dom.js";

const TONES = new Map([["CRITICAL", "bad"], ["HIGH", "warn"]]);

/** Adds the acknowledgements from entry `first` to entry `last`, if there is one, to `names`. */
async function gather(reader, names, first, last) {
  const query = { collection: "entries", event_type: "AUDIT_ALERT_ACKNOWLEDGED", limit: 1000 };
  for (let from_sequence = last; ; ) {
    const { rows, next } = await reader.read({ ...query, newest_first: true, from_sequence });
    for (const { alert_id, principal_id } of rows.flatMap((entry) => entry.payload?.record ?? [])) {
      names.set(alert_id, (names.get(alert_id) ?? new Set()).add(principal_id));
    }
    if (next === undefined || next < first) return;
    from_sequence = next;
  }
}

function cells(entry, names) {
  const alert = entry.payload?.record;
  if (!alert) return [null, `Entry ${entry.sequence} has expired.`, time(entry.timestamp), null, null];
  return [
    badge(TONES.get(alert.alert_severity) ?? "plain", alert.alert_severity),
    [h("b", {}, alert.alert_trigger), unlessSigned(entry), userText(alert.detail)],
    time(alert.timestamp),
    alert.session_id && sessionLink(alert.session_id, `Session ${alert.session_sequence_number}`),
    names.has(alert.alert_id) ? [...names.get(alert.alert_id)].join(", ") : null,
  ];
}

export function alertsView(reader) {
  const { row, ...parts } = table(["Severity", "Alert", "Fired", "Session", "Acknowledged by"]);
  const names = new Map();
  let gatheredFrom;
  async function show(rows) {
    if (rows.length) {
      await gather(reader, names, rows.at(-1).sequence, gatheredFrom);
      gatheredFrom = rows.at(-1).sequence;
    }
    return rows.map((entry) => row(cells(entry, names)));
  }
  const query = { collection: "entries", event_type: "AUDIT_ALERT_FIRED", newest_first: true };
  return paged(reader, query, { ...parts, show, none: "There is no alert to show." });
}
