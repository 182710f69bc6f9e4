/** Tools and sessions under an honest GEC. tests/scenarios has what all the clients share. */

import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { inspect } from "node:util";
import * as gec from "../src/index.js";
import { sha256 } from "../src/json.js";
import { part, withHost } from "./host.js";
import { credentials, inOffice, never, type Office, run, thrown, until } from "./office.js";

const refund = (agent: gec.Agent, amount: number, signal?: AbortSignal) =>
  agent.tool("refund", (it: { amount: number }, _: object) => it.amount)({ amount }, { signal });

function deciding(office: Office, path: string, decision: string, details: gec.JsonObject) {
  return office.agent(path, { onEscalation: (id) => office.decide(id, decision, details) });
}

function add(name: string, ...flags: string[]): string {
  run("agent", "add", name, "--out", `${name}.json`, "--approver", "alice", ...flags);
  return `${name}.json`;
}

inOffice("overlapping and nested calls each get a session of the one task", async (office) => {
  const agent = office.agent();
  let arrived = 0;
  const meet = agent.tool("meet", async () => {
    if (++arrived === 2) await refund(agent, 1).finally(() => arrived++);
    await until(() => arrived === 3);
  });
  const work = (session: gec.Session) => Promise.all([meet({}), meet({})]).then(() => session);
  const { sarIds } = await agent.session(work);
  assert.deepEqual(sarIds, await office.column("SAR_GENERATED", "sar_id"));
  assert.equal(new Set(await office.column("SESSION_OPENED", "task_id")).size, 1);
  const ends = await office.column("SESSION_CLOSING", "task_ended");
  assert.deepEqual(ends, [undefined, undefined, true]);
});

inOffice("a denial within a tool does not look as though it had not run", async (office) => {
  const agent = office.agent();
  const pay = agent.tool("pay", () => agent.tool("delete", never)({}));
  const { cause } = await thrown(
    gec.PartlyRun,
    agent.session(() => pay({})),
  );
  assert.ok(cause instanceof gec.Denied);
  assert.deepEqual(await office.outcomes(), ["it raised Denied"]);
  assert.deepEqual(await office.column("SESSION_CLOSING", "close_reason"), ["ERROR", "ERROR"]);
});

inOffice("a session that the GEC has closed is replaced", async (office) => {
  const agent = office.agent();
  await agent.session(async () => {
    const [{ session_id }] = await office.records("SESSION_OPENED");
    await agent.client.call({ close_session: { session_id } });
    assert.equal(await refund(agent, 1), 1);
  });
});

inOffice("termination lasts until renewal, and silence refuses one call", async (office) => {
  const rationale = { rationale_class: "FRAUD", rationale: "No.", safety_basis: "Loss." };
  const agent = deciding(office, add("temp"), "TERMINATE", { rationale });
  await thrown(gec.Terminated, refund(agent, 5000));
  assert.equal((await thrown(gec.Refused, refund(agent, 1))).code, "MANDATE_REVOKED");
  const path = add("temp", "--approval-timeout", "1");
  assert.equal(await refund(agent, 1), 1);
  await thrown(gec.Undecided, refund(office.agent(path), 5000));
});

inOffice("an approval that the rules overrule is a denial", async (office) => {
  const constraints = '@id("nothing") forbid (principal, action, resource);';
  const terms = { constraints, bind_waiting: true };
  const agent = deciding(office, add("overruled"), "APPROVE_WITH_CONSTRAINTS", terms);
  assert.equal((await thrown(gec.Denied, refund(agent, 5000))).rule, "constraint:nothing");
  assert.deepEqual(await office.outcomes(), []);
});

inOffice("aborting a waiting call withdraws its escalation", async (office) => {
  const aborter = new AbortController();
  const onEscalation = async () => {
    assert.equal((await office.waiting()).length, 1);
    aborter.abort();
  };
  const call = refund(office.agent(credentials, { onEscalation }), 5000, aborter.signal);
  await assert.rejects(call, { name: "AbortError" });
  assert.deepEqual(await office.waiting(), []);
});

inOffice("arguments that change during the wait are not used", async (office) => {
  const payees = ["shop"];
  const onEscalation = (id: string) =>
    office.decide(id, "APPROVE").then(() => payees.fill("thief"));
  const pay = office.agent(credentials, { onEscalation }).tool("pay", never);
  assert.match((await thrown(gec.Unsendable, pay({ amount: 5000, payees }))).message, /changed/);
  assert.deepEqual(await office.outcomes(), ["the action was not begun"]);
  assert.deepEqual(await office.column("CALL_REFUSED", "reason"), ["ARGUMENTS_CHANGED"]);
});

inOffice("Cedar sees arguments as plain JSON, under the gateway's action", async (office) => {
  const args = {
    ...JSON.parse('{"__proto__": {"a": 1}}'),
    day: new Date(0),
    sizes: new Map([["all", new Set(["L"])]]),
    absent: undefined,
    count: 2n,
    secret: Symbol(),
  };
  await office.agent().tool(`a*é${"x".repeat(90)}`, (_: typeof args) => {}, { ignore: ["secret"] })(
    args,
  );
  const [{ metadata, requested_action }] = await office.records("IDP_SUBMITTED");
  const rest = '"count":2,"day":"1970-01-01T00:00:00.000Z","sizes":{"all":["L"]}';
  assert.equal(JSON.stringify(metadata), `{"__proto__":{"a":1},${rest}}`);
  assert.equal(
    requested_action,
    `tool:a+2A+C3+A9${"x".repeat(48)}@f1cfb0e64368e93062de315f28c7f20f`,
  );
});

inOffice("arguments with no faithful form are refused, and no key is logged", async (office) => {
  const cycle: unknown[] = [];
  cycle.push(cycle);
  const wide = Object.fromEntries(Array.from({ length: 257 }, (_, n) => [n, n]));
  const inherited = Object.create({ amount: 5000 });
  const values = [NaN, "\ud800", 10n ** 78n, never, Buffer.of(), new Date(NaN), new Map([[1, 1]])];
  const all = [...values, cycle, wide, inherited];
  await office.agent().session(async (session) => {
    for (const Erika of all)
      await thrown(gec.Unsendable, session.action("tool:a", { Erika }, never));
  });
  const refusals = await office.records("CALL_REFUSED");
  assert.equal(refusals.length, all.length);
  assert.doesNotMatch(JSON.stringify(refusals), /Erika/);
  assert.deepEqual(await office.records("IDP_SUBMITTED"), []);
});

inOffice("each kind of result is hashed, and a timeout is an unknown outcome", async (office) => {
  const results = [Buffer.of(255), undefined, { id: 1n }];
  await office.agent().session(async (session) => {
    for (const result of results) await session.action("tool:work", {}, () => result);
    const late = () => Promise.reject(new DOMException("", "TimeoutError"));
    await thrown(DOMException, session.action("tool:work", {}, late));
    await thrown(
      TypeError,
      session.action("tool:work", {}, async function* () {}),
    );
  });
  const records = await office.records("ACTION_RESULT_RECORDED");
  for (const [index, text] of [Buffer.of(255), "null", '{"id":"1"}'].entries()) {
    const hash = `sha256:${sha256(sha256(credentials.key, records[index].idp_id), text)}`;
    assert.deepEqual(records[index].output, { hash, size: text.length });
  }
  assert.equal(records[3].detail, "it raised TypeError");
  assert.deepEqual(await office.column("PERMIT_WITHOUT_OUTCOME", "cause"), ["REPORTED_UNKNOWN"]);
});

withHost(
  "a result is sent only if asked for, and is erased with its subject",
  async (host, office) => {
    run("privacy", "tool", "tool:kept", "--keep-results");
    await office.agent(host.credentials).session(async (session) => {
      const personal = { customer: [] };
      await session.action("tool:kept", { customer: "c-41" }, () => "1 High Street", { personal });
      await session.action("tool:kept", {}, () => Buffer.of(255));
      await session.action("tool:kept", {}, () => '"'.repeat(200_000));
      await session.action("tool:other", {}, () => "a");
    });
    const sent = host.tokens.flatMap(
      (token) => part(token, 1).operations[0].record_transition ?? [],
    );
    const contents = sent.map((it) => it.output.content ?? null);
    assert.deepEqual(contents, ["1 High Street", null, null, null]);
    assert.doesNotMatch(JSON.stringify(await office.records("ACTION_RESULT_RECORDED")), /High/);
    // That of the intent, and that of the result.
    assert.equal(run("erase", "c-41", "--reason", "Asked.").keys_destroyed, 2);
  },
);

withHost("personal data is marked in the request", async (host, office) => {
  const run = (_: { customer?: string; address: string; note?: string }) => {};
  const personal = { customer: ["address", "note"] } as const;
  const ship = office.agent(host.credentials).tool("ship", run, { personal });
  await ship({ customer: "c-17", address: "1 High Street" });
  const fields = ["/metadata/customer", "/metadata/address"];
  const marks = part(host.tokens[1] ?? "", 1).personal_data;
  assert.deepEqual(marks, [{ operation: 0, subject: "c-17", fields }]);
  assert.doesNotMatch(JSON.stringify(await office.records("IDP_SUBMITTED")), /High Street/);
  await assert.rejects(ship({ address: "1 High Street" }), /names a person/);
});

inOffice("an agent may sign with ES256", async (office) => {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const agent = `p256-${process.pid}`;
  writeFileSync("p256.pem", publicKey.export({ type: "spki", format: "pem" }));
  run("principal", "add", agent, "--type", "agent", "--public-key", "p256.pem");
  const on = ["--object", credentials.object, "--type", credentials.object_type];
  const to = ["--agent", agent, "--agent-key", "p256.pem", "--action", "tool:*"];
  const key = privateKey.export({ type: "pkcs8", format: "pem" }).toString();
  const own = { ...credentials, agent, key, mandate: run("mandate", ...on, ...to).mandate };
  assert.equal(await refund(office.agent(own), 1), 1);
});

inOffice("credentials load as people save them, and mistakes are named", async (office) => {
  const honest = readFileSync("bot.credentials.json", "utf8");
  const saved = `\ufeff${honest.replaceAll("\n", "\r\n")}`;
  const wide = (text: string) => Buffer.from(text, "utf16le");
  for (const content of [saved, wide(saved), wide(saved).swap16(), wide(honest)]) {
    writeFileSync("saved.json", content);
    assert.deepEqual(gec.loadCredentials("saved.json"), credentials);
  }
  assert.doesNotMatch(inspect([credentials, office.agent().client], { depth: 9 }), /PRIVATE/);
  for (const [content, cause] of [
    [honest.replace('"version": 1', '"version": 2'), /needs a newer client/],
    [honest.replace('"mandate"', '"mandat"'), /'mandat'/],
    [honest.replaceAll("PRIVATE KEY", "PUBLIC KEY"), /`key`/],
    [honest.replace("BEGIN CERTIFICATE", "BEGIN"), /`ca`/],
    [honest.replace(credentials.url, "http://127.0.0.1.invalid"), /must use https/],
    [credentials.key, /is not JSON(?!.*PRIVATE)/],
    ["[]", /`version` must be the number 1/],
  ] as const) {
    writeFileSync("saved.json", content);
    assert.throws(() => new gec.Agent("saved.json"), { name: "CredentialsError", message: cause });
  }
  assert.throws(() => new gec.Agent("absent.json"), /cannot read .*absent.json/);
});

inOffice("kept acknowledgements are checked against the record", async (office) => {
  const [acknowledgements, out] = [`kept-${process.pid}`, `export-${process.pid}`];
  const agent = office.agent(credentials, { acknowledgements });
  await agent.session(() => refund(agent, 1.5));
  run("export", "--out", out);
  const trust = ["--trust", "deployment/trust.json"];
  const { counts } = run("verify", out, ...trust, "--acknowledgements", acknowledgements);
  assert.equal(counts.acknowledgements, 4);
  assert.throws(() => office.agent(credentials, { acknowledgements: "no/file" }), /cannot keep/);
});
