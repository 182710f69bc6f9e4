/** JSON from elsewhere, read one checked step at a time. */

import { createHash } from "node:crypto";
import { createRequire } from "node:module";

export type Json = null | boolean | number | string | Json[] | JsonObject;
export interface JsonObject {
  [name: string]: Json;
}

/** RFC 8785. The package's own types do not fit the way in which it is exported. */
export const canonical: (value: Json) => string = createRequire(import.meta.url)("canonicalize");

export function sha256(...parts: (string | Uint8Array)[]): string {
  return parts.reduce((hash, part) => hash.update(part), createHash("sha256")).digest("hex");
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** The value at a path, if there is one. */
export function at(value: Json | undefined, ...path: string[]): Json | undefined {
  const step = (it: Json | undefined, name: string) =>
    isObject(it) && Object.hasOwn(it, name) ? it[name] : undefined;
  return path.reduce(step, value);
}

export function textAt(value: Json | undefined, ...path: string[]): string {
  const found = at(value, ...path);
  if (typeof found !== "string") throw new TypeError(`\`${path.join(".")}\` is not a string`);
  return found;
}

export function listAt(value: Json | undefined, ...path: string[]): Json[] {
  const found = at(value, ...path);
  if (!Array.isArray(found)) throw new TypeError(`\`${path.join(".")}\` is not a list`);
  return found;
}
