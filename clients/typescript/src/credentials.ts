/** The file that `gec agent add` writes. */

import { closeSync, openSync, readSync } from "node:fs";
import { inspect } from "node:util";
import { CredentialsError } from "./errors.js";
import { isObject, type JsonObject } from "./json.js";
import { messageOf } from "./warn.js";

const VERSION = 1;
const LIMIT = 16 << 20;
const STRINGS = ["agent", "url", "key", "object", "object_type", "mandate"];

/** Where an agent's GEC is, whom it trusts, its key and its mandate. */
export interface Credentials {
  readonly agent: string;
  readonly url: string;
  /** PEM. Without it, Node's roots are trusted. */
  readonly ca?: string | null;
  readonly trust: JsonObject;
  /** An Ed25519 or P-256 private key, as PEM. */
  readonly key: string;
  readonly object: string;
  readonly object_type: string;
  readonly mandate: string;
}

/** Reads UTF-8 or UTF-16, with or without a byte order mark. */
export function loadCredentials(path: string): Credentials {
  const invalid = (why: string) =>
    new CredentialsError(
      `${path} is not an agent's credentials: ${why}; make them with \`gec agent add\``,
    );
  const content = read(path);
  if (content.length > LIMIT) throw invalid(`it is larger than ${LIMIT} bytes`);
  let parsed: unknown;
  try {
    parsed = JSON.parse(new TextDecoder(encodingOf(content), { fatal: true }).decode(content));
  } catch (error) {
    // The parser's message may quote the file, and so the key.
    const place = /at position \d+/.exec(messageOf(error));
    throw invalid(`it is not JSON in UTF-8 or UTF-16${place ? `, ${place[0]}` : ""}`);
  }
  const { version, ...members } = isObject(parsed) ? parsed : ({} as JsonObject);
  if (typeof version !== "number" || !Number.isInteger(version) || version < VERSION) {
    throw invalid("its `version` must be the number 1");
  }
  if (version > VERSION) {
    throw new CredentialsError(`${path} is of version ${version}, which needs a newer client`);
  }
  const fits = (name: string, value: unknown) => {
    if (name === "ca") return typeof (value ?? "") === "string";
    return name === "trust" ? isObject(value) : STRINGS.includes(name) && typeof value === "string";
  };
  const names = [...Object.keys(members), ...STRINGS, "trust"];
  const wrong = names.find((name) => !fits(name, members[name]));
  if (wrong !== undefined) throw invalid(`'${wrong}' is missing, unknown or of the wrong type`);
  if (!members.key) {
    throw new CredentialsError(`${path} has no key until the agent runs \`gec party accept\``);
  }
  // So that printing an agent or a client does not print its key.
  const shown = () => `Credentials of ${members.agent} at ${members.url}`;
  return Object.defineProperty(members, inspect.custom, { value: shown }) as unknown as Credentials;
}

function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff || second === 0) return "utf-16le";
  return first === 0xfe || first === 0 ? "utf-16be" : "utf-8";
}

/** No further than just past the limit, since the path may be that of a device. */
function read(path: string): Buffer {
  const chunks: Buffer[] = [];
  try {
    const file = openSync(path, "r");
    try {
      for (let total = 0, size = 1; size > 0 && total <= LIMIT; total += size) {
        const chunk = Buffer.allocUnsafe(1 << 14);
        size = readSync(file, chunk);
        chunks.push(chunk.subarray(0, size));
      }
    } finally {
      closeSync(file);
    }
  } catch (error) {
    const why = `${messageOf(error)}; \`gec agent add NAME\` writes it`;
    throw new CredentialsError(`cannot read ${path}: ${why}`);
  }
  return Buffer.concat(chunks);
}
