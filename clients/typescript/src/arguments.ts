/** A call's arguments as an intent's `metadata`. docs/reference/api.md has the rules. */

import { Unsendable } from "./errors.js";
import { canonical, isObject, type Json, type JsonObject, sha256 } from "./json.js";

const INTEGER = "gec:integer";
const HASHED = "gec:hashed";
const MAX_DIGITS = 78;
// What an operation's 64 KiB and a request's 32 levels leave for the metadata.
const MAX_BYTES = 56_000;
const MAX_OLD_BYTES = 64_000;
const MAX_DEPTH = 28;
const MAX_MEMBERS = 256;
/** A string up to this size is hashed only with the whole of its argument. */
const SHORT_BYTES = 1024;
/** From here on JSON has an exponent, and so does not pass for an exact integer. */
const LEAST_WITH_EXPONENT = 1e21;

/** A copy in plain JSON. What has no faithful form is refused. */
export function plainOf(args: object): JsonObject {
  const plain = copy(args, "arguments", MAX_DEPTH);
  if (!isObject(plain) || INTEGER in plain) throw new Unsendable("must be an object's member");
  return plain;
}

function copy(value: unknown, where: string, depth: number): Json {
  if (value === null || value === undefined) return null;
  if (typeof value === "boolean") return value;
  if (typeof value === "string") return unicode(value, where);
  if (typeof value === "number" || typeof value === "bigint") return exact(value, where);
  if (value instanceof URL) return value.href;
  if (value instanceof Date) {
    if (Number.isNaN(value.getTime())) throw new Unsendable("is an invalid date", where);
    return value.toISOString();
  }
  if (depth === 0) throw new Unsendable(`nests more than ${MAX_DEPTH} deep`);
  if (Array.isArray(value) || value instanceof Set) {
    return Array.from(value, (element) => copy(element, where, depth - 1));
  }
  const members = membersOf(value, where).filter(([, each]) => each !== undefined);
  return Object.fromEntries(
    members.map(([name, each]) => {
      if (typeof name !== "string") throw new Unsendable("has a key that is not a string", where);
      // Otherwise a policy would see a number where the tool gets an object.
      if (name === INTEGER || name === HASHED) {
        throw new Unsendable(`uses the name \`${name}\`, which is reserved`, where);
      }
      return [unicode(name, where), copy(each, `${where}.${name}`, depth - 1)];
    }),
  );
}

function membersOf(value: unknown, where: string): [unknown, unknown][] {
  if (value instanceof Map) return [...value];
  // An instance may keep what the tool reads where a copy would not find it.
  const prototype: unknown = Object.getPrototypeOf(value);
  if (isObject(value) && (prototype === null || Object.getPrototypeOf(prototype) === null)) {
    return Object.entries(value);
  }
  const kind = Object(value).constructor?.name;
  throw new Unsendable(`is a ${kind}, which has no JSON form; convert it or \`ignore\` it`, where);
}

function unicode(text: string, where: string): string {
  if (text.isWellFormed()) return text;
  throw new Unsendable("has a lone surrogate, and so is not Unicode", where);
}

function exact(value: number | bigint, where: string): Json {
  if (typeof value === "number") {
    if (!Number.isFinite(value)) throw new Unsendable("is not a finite number", where);
    if (!Number.isInteger(value) || Math.abs(value) >= LEAST_WITH_EXPONENT) return value;
  }
  if (Number.isSafeInteger(Number(value))) return Number(value);
  const digits = BigInt(value).toString();
  if (digits.replace("-", "").length > MAX_DIGITS) {
    throw new Unsendable(`has more than ${MAX_DIGITS} digits; pass it as a string`, where);
  }
  return { [INTEGER]: digits };
}

/** The enclave of release 0.2.0 would take a stand-in for a plain object, and so gets none. */
export function metadataOf(plain: JsonObject, hasStandIns: boolean): JsonObject {
  let [metadata, size] = [plain, sizeOf(plain)];
  if (hasStandIns && size > MAX_BYTES) {
    metadata = structuredClone(plain);
    size = hashLargest([...longStrings(metadata)], size);
    const whole = Object.keys(metadata).map((name): Place => [metadata, name]);
    if (size > MAX_BYTES) size = hashLargest(whole, size);
  }
  const limit = hasStandIns ? MAX_BYTES : MAX_OLD_BYTES;
  if (size > limit) throw new Unsendable(`takes the call past the limit of ${limit} bytes`);
  checkShape(metadata, MAX_DEPTH, hasStandIns);
  return metadata;
}

/** The text of a string or an integer, as `plainOf` left it. */
export function identifierIn(value: Json | undefined): string | undefined {
  const inner = isObject(value) ? value[INTEGER] : value;
  return typeof inner === "string" || Number.isInteger(inner) ? String(inner) : undefined;
}

type Place = [holder: JsonObject, key: string];

const sizeOf = (value: Json) => Buffer.byteLength(JSON.stringify(value));

function* longStrings(holder: JsonObject | Json[]): Generator<Place> {
  for (const [key, value] of Object.entries(holder)) {
    if (typeof value === "object" && value !== null) yield* longStrings(value);
    else if (typeof value === "string" && Buffer.byteLength(value) > SHORT_BYTES) {
      yield [holder as JsonObject, key];
    }
  }
}

/** Until the metadata, which now takes `size` bytes, fits. Returns what it then takes. */
function hashLargest(places: Place[], size: number): number {
  const sized = places.map(([holder, key]) => {
    const value = holder[key] ?? null;
    return { holder, key, value, saved: sizeOf(value) };
  });
  let left = size;
  for (const { holder, key, value, saved } of sized.sort((a, b) => b.saved - a.saved)) {
    if (left <= MAX_BYTES) break;
    const text = typeof value === "string" ? value : canonical(value);
    const standIn = { [HASHED]: { hash: `sha256:${sha256(text)}`, size: Buffer.byteLength(text) } };
    holder[key] = standIn;
    left += sizeOf(standIn) - saved;
  }
  return left;
}

function checkShape(value: Json, depth: number, hasStandIns: boolean): void {
  if (typeof value !== "object" || value === null) return;
  if (depth === 0) throw new Unsendable(`nests more than ${MAX_DEPTH} deep`);
  if (!hasStandIns && INTEGER in value) {
    throw new Unsendable("is too large an integer for this GEC; upgrade it");
  }
  const inner = Object.values(value);
  if (isObject(value) && inner.length > MAX_MEMBERS) {
    throw new Unsendable(`has more than ${MAX_MEMBERS} keys`);
  }
  for (const each of inner) checkShape(each, depth - 1, hasStandIns);
}
