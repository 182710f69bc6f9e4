/** A call outside a session does not wait for its close, and the close is neither lost nor hidden. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import * as gec from "../src/index.js";
import { forward, kinds, withHost } from "./host.js";
import { inOffice, PATIENT, thrown, until } from "./office.js";

const PENDING = [503, { code: "CLOSE_PENDING" }];
const work = (agent: gec.Agent) => agent.tool("work", () => "done")({});

withHost("a call returns with its outcome logged while the close is held", async (host, office) => {
  let isHeld = true;
  host.on("close_session", (token) => until(() => !isHeld).then(() => forward(token)));
  const agent = office.agent(host.credentials);
  assert.deepEqual([await work(agent), await work(agent)], ["done", "done"]);
  assert.deepEqual(await office.outcomes(), ["SUCCESS", "SUCCESS"]);
  assert.deepEqual(await office.records("SESSION_CLOSING"), []);
  isHeld = false;
  await agent.flush();
  assert.deepEqual(await office.column("SESSION_CLOSING", "task_ended"), [true, true]);
});

withHost("only the enclave is believed that a close is pending", async (host, office) => {
  host.on("close_session", async (token) => {
    // The first close is dropped, and the second takes effect.
    if (host.tokens.flatMap(kinds).includes("session_status")) await forward(token);
    return PENDING;
  });
  const agent = office.agent(host.credentials);
  await work(agent);
  await until(() => office.warnings.some((it) => it.includes("no confirmed receipt")));
  assert.equal((await office.records("SESSION_CLOSING")).length, 1);
  agent.client.timeoutMs = 100;
  assert.match((await thrown(gec.Unrecorded, agent.flush())).message, /1 of their closes/);
  host.beHonest();
  agent.client.timeoutMs = PATIENT.timeoutMs;
});

withHost("a close that failed is reported, and goes with the next", async (host, office) => {
  host.on("close_session", () => [403, { code: "SESSION_NOT_OPEN" }]);
  const agent = office.agent(host.credentials);
  await work(agent);
  await thrown(gec.Unrecorded, agent.flush());
  assert.match(office.warnings.join(), /is not closed/);
  host.beHonest();
  await work(agent);
  await until(async () => (await office.records("SESSION_CLOSING")).length === 2);
});

inOffice("a program that ends by itself closes its sessions first", async (office) => {
  const program = `
    const { Agent } = await import(${JSON.stringify(new URL("../src/index.js", import.meta.url))});
    await new Agent("bot.credentials.json", { timeoutMs: 240000 }).tool("work", () => {})({});`;
  execFileSync(process.execPath, ["--input-type=module", "--eval", program]);
  assert.equal((await office.records("SESSION_CLOSING")).length, 1);
});
