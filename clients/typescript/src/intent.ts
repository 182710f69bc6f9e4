/** A tool's name as the action that Cedar sees, and the marks on its personal arguments. */

import { identifierIn } from "./arguments.js";
import type { Mark } from "./client.js";
import { Unsendable } from "./errors.js";
import { at, type JsonObject, sha256 } from "./json.js";

const MAX_NAME = 96;
const DIGEST_DIGITS = 32;

/** From each argument that names a person, to the other arguments that are that person's data. */
export type Personal<Name extends string = string> = { [naming in Name]?: readonly Name[] };

/** The same action as `gec mcp` gives a tool of this name. No two names get one action. */
export function actionOf(tool: string): string {
  if (!tool.isWellFormed()) throw new TypeError("a tool's name must be Unicode");
  const escaped = (character: string) =>
    Buffer.from(character).toString("hex").toUpperCase().replace(/../g, "+$&");
  const action = `tool:${tool.replace(/[^A-Za-z0-9\-_./]/gu, escaped)}`;
  if (action.length <= MAX_NAME) return action;
  return `${action.slice(0, MAX_NAME - DIGEST_DIGITS - 1)}@${sha256(tool).slice(0, DIGEST_DIGITS)}`;
}

export function marksOf(personal: Personal, plain: JsonObject): Mark[] {
  return Object.entries(personal).flatMap(([naming, others = []]) => {
    if (!Array.isArray(others)) throw new TypeError(`personal.${naming} must be a list of names`);
    const given = [naming, ...others].filter((name) => (at(plain, name) ?? null) !== null);
    if (given.length === 0) return [];
    const subject = identifierIn(at(plain, naming));
    if (subject === undefined) {
      throw new Unsendable("must be a string or an integer that names a person", `'${naming}'`);
    }
    const escaped = given.map((name) => name.replaceAll("~", "~0").replaceAll("/", "~1"));
    return [{ subject, fields: escaped.map((name) => `/metadata/${name}`) }];
  });
}
