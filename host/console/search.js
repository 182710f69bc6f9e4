// Search of the log. Its terms stay out of the URL, and so out of the browser's history.

import { call } from "./client.js";
import { failure, field, h, hint } from "./dom.js";
import { pagedEntries } from "./entries.js";

let eventTypes;

export async function searchView(reader) {
  eventTypes ??= (await call("openapi.json")).body.components.schemas.EventType.enum.toSorted();
  const input = () => h("input", { spellcheck: false, autocomplete: "off" });
  const types = eventTypes.map((type) => h("option", { value: type }, type));
  const controls = {
    contains: input(),
    event_type: h("select", {}, h("option", { value: "" }, "Any"), types),
    agent_id: input(),
    session_id: input(),
  };
  const results = h("div", { "aria-live": "polite" }, hint("Leave all empty for the newest entries."));
  const form = h(
    "form",
    { className: "card search", role: "search" },
    field("Identifier", controls.contains, "An id, action or name, but no personal data"),
    field("Event type", controls.event_type),
    field("Agent", controls.agent_id),
    field("Session id", controls.session_id),
    h("button", { className: "primary" }, "Search"),
  );
  form.onsubmit = async (event) => {
    event.preventDefault();
    const terms = Object.entries(controls).map(([name, { value }]) => [name, value.trim()]);
    const query = { ...Object.fromEntries(terms.filter(([, value]) => value)), newest_first: true };
    // A later search detaches it, so a slow answer cannot take the place of a newer one.
    const waiting = h("p", { className: "loading" }, "Searching…");
    results.replaceChildren(waiting);
    waiting.replaceWith(await pagedEntries(reader, query, "No entry matches.").catch(failure));
  };
  return [form, results];
}
