/** HTTP to one origin. It follows no redirect and uses no proxy. */

import { X509Certificate } from "node:crypto";
import http from "node:http";
import https from "node:https";
import type { TLSSocket } from "node:tls";
import { CredentialsError, Unreachable, Untrusted } from "./errors.js";

const MAX_ANSWER = 128 << 20;
// Less than the time for which the host keeps an idle connection.
const POOL = { keepAlive: true, timeout: 15_000 };
const LOOPBACK = /^(localhost|\[::1\]|127(\.\d+){3})$/;

export class Http {
  readonly #base: string;
  readonly #agent: http.Agent;

  constructor(url: string, ca: string | null | undefined) {
    if (!URL.canParse(url)) throw new CredentialsError(`\`url\` is not a URL: ${url}`);
    const { protocol, hostname, origin, pathname } = new URL(url);
    this.#base = origin + pathname.replace(/\/+$/, "");
    if (protocol === "https:") {
      const roots = typeof ca === "string" ? { ca: checked(ca) } : {};
      // Said outright, or NODE_TLS_REJECT_UNAUTHORIZED could turn the check off.
      const tls = { ...roots, minVersion: "TLSv1.3", rejectUnauthorized: true } as const;
      this.#agent = new https.Agent({ ...POOL, ...tls });
    } else if (protocol === "http:" && LOOPBACK.test(hostname)) {
      this.#agent = new http.Agent(POOL);
    } else {
      throw new CredentialsError(`\`url\` must use https, unless it is on loopback: ${url}`);
    }
  }

  /** Posts `token`, or gets without one. Returns the answer, whatever its status. */
  async request(
    path: string,
    token: string | undefined,
    deadline: number,
  ): Promise<{ status: number; body: string }> {
    const post = { method: "POST", headers: { "Content-Type": "application/jose" } };
    const scheme = this.#agent instanceof https.Agent ? https : http;
    const request = scheme.request(this.#base + path, { agent: this.#agent, ...(token && post) });
    const patience = Math.min(Math.max(deadline - performance.now(), 50), 2 ** 31 - 1);
    const timer = setTimeout(() => request.destroy(new Error("timed out")), patience);
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        request.on("response", resolve).on("error", reject).end(token);
        // An upgrade that nobody asked for ends the request with neither of those.
        request.on("close", () => reject(new Error("the connection was closed")));
      });
      const chunks: Buffer[] = [];
      let size = 0;
      for await (const chunk of response as AsyncIterable<Buffer>) {
        chunks.push(chunk);
        size += chunk.length;
        if (size > MAX_ANSWER) throw new Untrusted(`the answer is larger than ${MAX_ANSWER} bytes`);
      }
      return { status: response.statusCode ?? 0, body: Buffer.concat(chunks).toString() };
    } catch (cause) {
      const isImpostor = (request.socket as TLSSocket | null)?.authorizationError;
      request.destroy();
      if (cause instanceof Untrusted) throw cause;
      const { code, message } = cause as NodeJS.ErrnoException;
      if (isImpostor) {
        const why = `${message}; are the credentials for this deployment?`;
        throw new Untrusted(`TLS with ${this.#base} failed: ${why}`);
      }
      const why = code === "ECONNREFUSED" ? "; is `gec up` running?" : `: ${message}`;
      throw new Unreachable(`no answer from ${this.#base}${why}`, { cause });
    } finally {
      clearTimeout(timer);
    }
  }
}

/** Node would pass over a `ca` that it cannot read. */
function checked(ca: string): string {
  try {
    new X509Certificate(ca);
    return ca;
  } catch {
    throw new CredentialsError("`ca` is not a certificate in PEM");
  }
}
