// Makes elements. A string only ever becomes a text node.

import { Untrusted } from "./checks.js";

/** Characters that would hide text or change its order. */
const DECEPTIVE = /(?![\n\t])[\p{Cc}\p{Bidi_Control}]/gu;

const visible = (text) =>
  text.replace(DECEPTIVE, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`);

const isGiven = (value) => value !== null && value !== undefined && value !== false;

/** A property whose name has a hyphen is set as an attribute. Absent children are left out. */
export function h(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-")) element.setAttribute(name, value);
    else element[name] = value;
  }
  for (const child of children.flat(Infinity).filter(isGiven)) {
    element.append(child instanceof Node ? child : visible(String(child)));
  }
  return element;
}

export const code = (text) => h("code", {}, text);

/** `tone` is good, warn, bad or plain. */
export const badge = (tone, text) => h("span", { className: `badge ${tone}` }, text);

/** For a record that the GEC signs. One that a source reported has no signature either. */
export const unlessSigned = (entry) => !entry.isSigned && [" ", badge("bad", "Not verified")];

export const userText = (text) => text && h("span", { className: "text" }, text);

export const hint = (...text) => h("p", { className: "hint" }, text);

export const empty = (text) => h("p", { className: "empty" }, text);

export const time = (instant) =>
  h("time", { dateTime: instant }, `${instant.slice(0, 10)} ${instant.slice(11, 19)} UTC`);

export const sessionLink = (id, text) =>
  h("a", { href: `#sessions/${encodeURIComponent(id)}` }, text);

export const field = (label, input, help) =>
  h("label", {}, h("span", {}, label), input, help && h("small", {}, help));

/** Names and values. A pair without a value is left out. */
export function facts(pairs) {
  const given = pairs.filter(([, value]) => isGiven(value));
  return h("dl", {}, given.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));
}

export function failure(error, retry) {
  const title = error instanceof Untrusted ? "The host’s answer failed a check." : error.code;
  return h(
    "div",
    { className: "notice bad", role: "alert" },
    h("p", {}, title && [h("b", {}, title), " "], error.message),
    retry && h("button", { type: "button", onclick: retry }, "Try again"),
  );
}

/** A table whose rows become cards on a narrow screen. `row` makes one from its cells. */
export function table(columns) {
  const body = h("tbody");
  const head = h("tr", {}, columns.map((name) => h("th", { scope: "col" }, name)));
  const cell = (content, index) =>
    h("td", { "data-column": columns[index] }, h("div", {}, content ?? "–"));
  const row = (cells) => h("tr", {}, cells.map(cell));
  return { element: h("table", {}, h("thead", {}, head), body), body, row };
}

/**
 * The rows of a query, with a button for the next page. `show` turns a page's rows into elements,
 * which go into `body`.
 */
export async function paged(reader, query, { element, body = element, show, none }) {
  const more = h("button", { type: "button" }, query.newest_first ? "Older" : "Later");
  const [trouble, nothing] = [h("div"), empty(none)];
  let from_sequence;
  async function load() {
    const { rows, next } = await reader.read({ limit: 50, ...query, from_sequence });
    body.append(...(await show(rows)));
    from_sequence = next;
    more.hidden = next === undefined;
    element.hidden = !body.firstChild;
    nothing.hidden = !element.hidden;
    nothing.textContent = more.hidden ? none : "Nothing matches in this part of the log.";
  }
  let isLoading = false;
  more.onclick = async () => {
    if (isLoading) return;
    isLoading = true;
    trouble.replaceChildren();
    await load().catch((error) => trouble.append(failure(error)));
    isLoading = false;
  };
  await load();
  return h("div", { className: "paged" }, element, nothing, trouble, more);
}
