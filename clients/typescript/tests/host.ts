/** A host on loopback that stands before the real one, and changes what a test tells it to. */

import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { Http } from "../src/http.js";
import type { Credentials } from "../src/index.js";
import { credentials, inOffice, type Loose, type Office, PATIENT } from "./office.js";

/** A body, a status and a body, or null to hang up. */
type Reply = (given: Loose) => Loose;

const real = new Http(credentials.url, credentials.ca);

export function part(token: string, index: number): Loose {
  return JSON.parse(Buffer.from(token.split(".")[index] ?? "", "base64url").toString());
}

export function kinds(token: string): string[] {
  return part(token, 1).operations.flatMap(Object.keys);
}

export async function forward(token?: string): Promise<Loose> {
  const path = token ? "/v1/requests" : "/v1/attestation";
  const { status, body } = await real.request(path, token, performance.now() + PATIENT.timeoutMs);
  return status === 200 ? JSON.parse(body) : [status, JSON.parse(body)];
}

export class Host {
  readonly tokens: string[] = [];
  attestation: Reply = (body) => body;
  answer: Reply = forward;
  credentials: Credentials = credentials;

  beHonest(): void {
    [this.attestation, this.answer] = [(body) => body, forward];
  }

  on(kind: string, answer: Reply): void {
    this.answer = (token) => (kinds(token).includes(kind) ? answer : forward)(token);
  }
}

export function withHost(name: string, body: (host: Host, office: Office) => Promise<void>): void {
  inOffice(name, async (office) => {
    const host = new Host();
    const server = createServer(async (request, response) => {
      const token = await text(request);
      if (token) host.tokens.push(token);
      const reply = await (token ? host.answer(token) : host.attestation(await forward()));
      const [status, content] = Array.isArray(reply) ? reply : [200, reply];
      if (reply === null) response.destroy();
      else response.writeHead(status).end(JSON.stringify(content));
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    office.context.after(() => server.close().closeAllConnections());
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    host.credentials = { ...credentials, url };
    await body(host, office);
  });
}
