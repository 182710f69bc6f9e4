/** The deployment, and the people around the agent. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { type TestContext, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import * as gec from "../src/index.js";
import { at, listAt } from "../src/json.js";

// biome-ignore lint/suspicious/noExplicitAny: the tests reach into JSON, and damage it, at will.
export type Loose = any;

export const PATIENT = { timeoutMs: 240_000 };
export const credentials = gec.loadCredentials("bot.credentials.json");
export const never = (): never => assert.fail("it ran");

export function run(...args: string[]): Loose {
  return JSON.parse(execFileSync("gec", ["--json", ...args], { encoding: "utf8", stdio: "pipe" }));
}

function caller(agent: string): gec.Client {
  const key = readFileSync(`deployment/keys/${agent}.pem`, "utf8");
  return new gec.Client({ ...credentials, agent, key }, PATIENT);
}

const [alice, operator] = [caller("alice"), caller("operator")];

export async function until(holds: () => unknown): Promise<void> {
  for (const deadline = Date.now() + PATIENT.timeoutMs; !(await holds()); await sleep(20)) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${holds}`);
  }
}

export class Office {
  readonly warnings: string[] = [];
  readonly agents: gec.Agent[] = [];

  constructor(
    readonly context: TestContext,
    private readonly since: gec.Json,
  ) {}

  /** Its closes are awaited when the test ends, so that none reaches the next. */
  agent(source: string | gec.Credentials = credentials, options: gec.AgentOptions = {}): gec.Agent {
    const agent = new gec.Agent(source, { ...PATIENT, ...options });
    this.agents.push(agent);
    return agent;
  }

  decide(hem_id: string, decision_type: string, details: gec.JsonObject = {}): Promise<gec.Json> {
    return alice.call({ decide_escalation: { hem_id, decision_type, ...details } });
  }

  async waiting(): Promise<gec.Json[]> {
    return listAt(await alice.call({ list_escalations: {} }));
  }

  /** The records of this type since the test began. */
  async records(event_type: string): Promise<Loose[]> {
    const read = { collection: "entries", event_type, from_sequence: this.since };
    const [rows] = listAt((await operator.send([{ read }])).rows);
    return listAt(rows).map((row) => at(row, "payload", "record"));
  }

  async column(eventType: string, member: string): Promise<unknown[]> {
    return (await this.records(eventType)).map((record) => record[member]);
  }

  async outcomes(): Promise<string[]> {
    return (await this.records("ACTION_RESULT_RECORDED")).map((it) => it.detail ?? it.result);
  }
}

export function inOffice(name: string, body: (office: Office) => Promise<void>): void {
  void test(name, async (context) => {
    const { acknowledgement } = await alice.send([{ list_escalations: {} }]);
    const office = new Office(context, acknowledgement.sequence ?? 0);
    context.mock.method(process, "emitWarning", (text: string) => office.warnings.push(text));
    await body(office);
    await Promise.all(office.agents.map((agent) => agent.flush()));
  });
}

export async function thrown<E>(
  kind: new (...args: never[]) => E,
  work: Promise<unknown>,
): Promise<E> {
  const error = await work.then(
    () => assert.fail(`no ${kind.name} was thrown`),
    (error: unknown) => error,
  );
  if (error instanceof kind) return error;
  throw error;
}
