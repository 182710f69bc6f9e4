/** How a permitted call ended, and what the log gets of its result. */

import { isUtf8 } from "node:buffer";
import { type JsonObject, sha256 } from "./json.js";

const MAX_CONTENT = 256 << 10;
const UNKNOWN = ["OutcomeUnknown", "AbortError", "TimeoutError"];

export type Outcome =
  { kind: "done"; result: Buffer | undefined } | { kind: "failed" | "unknown"; detail: string };

export const NOT_BEGUN: Outcome = { kind: "failed", detail: "the action was not begun" };

export function outcomeOfError(error: unknown, wasAborted: boolean): Outcome {
  // Only the type is logged: a message could hold anything, and so could a `name`.
  const name = error instanceof Error ? error.name : typeof error;
  const isUnknown = UNKNOWN.includes(name);
  const type = error instanceof Error && !isUnknown ? error.constructor.name : name;
  return { kind: isUnknown || wasAborted ? "unknown" : "failed", detail: `it raised ${type}` };
}

export function outcomeOfResult(result: unknown): Outcome {
  if (typeof result === "string") return { kind: "done", result: Buffer.from(result) };
  if (result instanceof Uint8Array) return { kind: "done", result: Buffer.from(result) };
  try {
    const digits = (_: string, value: unknown) => (typeof value === "bigint" ? `${value}` : value);
    return { kind: "done", result: Buffer.from(JSON.stringify(result ?? null, digits)) };
  } catch {
    // The tool has run, so its outcome is logged even if its result cannot be written.
    return { kind: "done", result: undefined };
  }
}

/** The salt is never sent, so the log cannot confirm a guess at the result. */
export function outputOf(result: Buffer, key: string, id: string, keeps: boolean): JsonObject {
  const output = { hash: `sha256:${sha256(sha256(key, id), result)}`, size: result.length };
  if (!keeps || result.length > MAX_CONTENT || !isUtf8(result)) return output;
  const content = result.toString();
  return Buffer.byteLength(JSON.stringify(content)) > MAX_CONTENT ? output : { ...output, content };
}
