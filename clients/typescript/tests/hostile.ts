/** Nothing that the host can say makes a tool run without a permit, or twice. */

import assert from "node:assert/strict";
import { generateKeyPairSync, type KeyLike, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import * as gec from "../src/index.js";
import { canonical, sha256 } from "../src/json.js";
import { forward, type Host, kinds, part, withHost } from "./host.js";
import { credentials, type Loose, never, PATIENT, thrown } from "./office.js";

type Change = (it: Loose) => unknown;

const stranger = generateKeyPairSync("ed25519");
const STRANGER = stranger.publicKey.export({ format: "jwk" }).x ?? "";
const STRANGER_ID = sha256(Buffer.from(STRANGER, "base64url"));
const VERIFIER = readFileSync("deployment/verifier/key.pem");
const DISCLOSE = { query_disclosure: {} };
const ZEROS = "0".repeat(64);

const signature = (text: string, key: KeyLike) =>
  sign(null, Buffer.from(text), key).toString("base64url");
const certify = (members: object) => (it: Loose) => Object.assign(it.gec_key_certificate, members);
const rate = (ear_status: string) => (it: Loose) => Object.assign(it.submods.gec, { ear_status });
const clientOf = (host: Host) => new gec.Client(host.credentials, PATIENT);

/** The verifier's result with other claims, signed by the test deployment's verifier or `key`. */
function reissue(host: Host, change: Change, header = {}, key: KeyLike = VERIFIER): void {
  host.attestation = (body) => {
    const parts = [{ ...part(body.result, 0), ...header }, part(body.result, 1)];
    change(parts[1]);
    const signed = parts
      .map((it) => Buffer.from(JSON.stringify(it)).toString("base64url"))
      .join(".");
    return { result: `${signed}.${signature(signed, key)}` };
  };
}

function signAsStranger(acknowledgement: Loose, key_id = STRANGER_ID): void {
  const { kernel_signature, ...signed } = acknowledgement;
  const forged = signature(canonical(signed), stranger.privateKey);
  Object.assign(kernel_signature, { key_id, signature: forged });
}

function altering(change: (acknowledgement: Loose, token: string) => unknown) {
  return async (token: string) => {
    const reply = await forward(token);
    const body = Array.isArray(reply) ? reply[1] : reply;
    change(body.acknowledgement, token);
    return body;
  };
}

withHost(
  "a forged acknowledgement runs nothing, and the refusal is logged",
  async (host, office) => {
    const forgeries: [Change, RegExp][] = [
      [() => {}, /does not verify/],
      [(it) => signAsStranger(it, it.kernel_signature.key_id), /does not verify/],
      [(it) => signAsStranger(it), /not signed by the attested key/],
      [(it) => delete it.kernel_signature, /malformed/],
    ];
    for (const [forge, cause] of forgeries) {
      const permit = (it: Loose) => {
        it.results[0].decided.decision = "PERMIT";
        forge(it);
      };
      host.on("submit_intent", altering(permit));
      const call = office.agent(host.credentials).tool("delete", never)({});
      assert.match((await thrown(gec.Untrusted, call)).message, cause);
    }
    const agent = office.agent(host.credentials);
    host.on(
      "submit_intent",
      altering((it) => Object.assign(it.kernel_signature, { label: "L3" })),
    );
    assert.match((await thrown(gec.Untrusted, agent.tool("work", never)({}))).message, /not L2/);
    host.beHonest();
    assert.equal(await agent.tool("work", () => "done")({}), "done");
    const { action, reason } = (await office.records("CALL_REFUSED")).at(-1);
    assert.deepEqual([action, reason], ["tool:work", "GEC_UNTRUSTED"]);
  },
);

withHost("a forged or swapped attestation is not believed", async (host) => {
  const swap = certify({ public_key: STRANGER });
  const forgeries: [RegExp, Change, object?, KeyLike?][] = [
    [/does not verify/, swap, {}, stranger.privateKey],
    [/not the trust file's newest/, swap, { kid: ZEROS }, stranger.privateKey],
    [/not an attestation result/, certify({}), { typ: "gec-order+jwt" }],
    [/not an attestation result/, certify({}), { crit: [] }],
    [/not in the trust file/, certify({ gec_instance_id: ZEROS })],
    [/malformed/, certify({ expires_at: "never" })],
    [/not signed by the attested key/, swap],
    [/status 'warning'/, rate("warning")],
    [/label is not L3/, rate("affirming")],
  ];
  for (const [cause, ...forgery] of forgeries) {
    reissue(host, ...forgery);
    assert.match((await thrown(gec.Untrusted, clientOf(host).call(DISCLOSE))).message, cause);
  }
  reissue(host, certify({}));
  assert.ok(await clientOf(host).call(DISCLOSE));
});

withHost("an acknowledgement must name the attested instance", async (host) => {
  reissue(host, certify({ public_key: STRANGER }));
  host.answer = altering((it) => signAsStranger(it));
  assert.ok(await clientOf(host).call(DISCLOSE));
  host.answer = altering((it) => signAsStranger(Object.assign(it, { gec_instance_id: ZEROS })));
  await assert.rejects(clientOf(host).call(DISCLOSE), /another instance/);
});

withHost("after a replayed old attestation only refusals are believed", async (host) => {
  const { acknowledgement } = await clientOf(host).send([DISCLOSE]);
  const token = host.tokens[0] ?? "";
  reissue(host, certify({ expires_at: "2020-01-01T00:00:00.000Z" }));
  const client = clientOf(host);
  await assert.rejects(client.call({ open_session: { mandate: "none" } }), /MANDATE_INVALID/);
  const expired = await client.attestation();
  assert.throws(() => expired.check(acknowledgement, token), gec.AttestationExpired);
  host.beHonest();
  (await client.attestation()).check(acknowledgement, token);
});

withHost("the trust file, the certificate and requireHardware are obeyed", async (host) => {
  const attest = (changed: Partial<gec.Credentials>, requireHardware = false) =>
    new gec.Client({ ...credentials, ...changed }, { ...PATIENT, requireHardware }).attestation();
  const trusting = (members: object) => attest({ trust: { ...credentials.trust, ...members } });
  const { label, rootOfTrust } = await attest({});
  assert.deepEqual([label, rootOfTrust], ["L2", "none"]);
  await assert.rejects(trusting({ allow_unattested: false }), /status 'none'/);
  const verifier_keys = [credentials.trust.verifier_keys, STRANGER].flat();
  await assert.rejects(trusting({ verifier_keys }), /newest/);
  assert.match((await thrown(gec.Untrusted, attest({ ca: null }))).message, /TLS/);
  reissue(host, certify({ root_of_trust: "emulated" }));
  await assert.rejects(attest(host.credentials, true), /not hardware/);
  reissue(host, certify({ root_of_trust: "tpm" }));
  assert.ok(await attest(host.credentials, true));
});

withHost("any damage to an acknowledgement is untrusted", async (host) => {
  const client = clientOf(host);
  const [{ acknowledgement }, attestation] = [
    await client.send([DISCLOSE]),
    await client.attestation(),
  ];
  const check = () => attestation.check(acknowledgement, host.tokens[0] ?? "");
  let tried = 0;
  const damage = (parent: Loose) => {
    for (const [name, honest] of Object.entries(parent)) {
      for (const other of [null, 7, Infinity, "", "\ud800", [], {}, [[]], { refused: {} }]) {
        if (other !== Infinity && JSON.stringify(other) === JSON.stringify(honest)) continue;
        parent[name] = other;
        assert.throws(check, gec.Untrusted, name);
        tried++;
      }
      parent[name] = honest;
      if (honest && typeof honest === "object") damage(honest);
    }
  };
  damage(acknowledgement);
  check();
  assert.ok(tried > 100);
});

withHost("lost answers are retried with the same bytes", async (host, office) => {
  host.answer = async (token) => {
    const replies = [null, [503, { code: "UNAVAILABLE" }], await forward(token)];
    return replies[Math.min(host.tokens.filter((it) => it === token).length - 1, 2)];
  };
  const agent = office.agent(host.credentials);
  let runs = 0;
  await agent.session(() => agent.tool("work", () => ++runs)({}));
  const sent = [...new Set(host.tokens)].flatMap(kinds);
  assert.deepEqual(sent, ["open_session", "submit_intent", "record_transition", "close_session"]);
  assert.deepEqual([runs, host.tokens.length, await office.outcomes()], [1, 12, ["SUCCESS"]]);
});

withHost("an outage refuses calls, and loses no outcome or refusal", async (host, office) => {
  const agent = office.agent(host.credentials);
  const work = agent.tool("work", () => {
    [host.answer, agent.client.timeoutMs] = [() => null, 100];
    return "done";
  });
  await agent.session(async () => {
    assert.equal((await thrown(gec.Unrecorded, work({}))).result, "done");
    await thrown(gec.Unreachable, agent.tool("other", never)({}));
    host.beHonest();
    agent.client.timeoutMs = PATIENT.timeoutMs;
  });
  assert.deepEqual(await office.outcomes(), ["SUCCESS"]);
  assert.deepEqual(await office.column("CALL_REFUSED", "action"), ["tool:other"]);
  assert.equal((await office.records("SAR_GENERATED")).length, 1);
});

withHost("an older enclave is sent nothing that it does not know", async (host, office) => {
  // Under a key that the test's verifier certifies, the host refuses tasks as release 0.2.0 did.
  reissue(host, certify({ public_key: STRANGER }));
  host.answer = altering((it, token) => {
    const refused = { code: "OPERATION_INVALID", detail: "unknown field `task_id`" };
    if (part(token, 1).operations[0].open_session?.task_id) it.results = [{ refused }];
    signAsStranger(it);
  });
  await office.agent(host.credentials).session(async (session) => {
    const work = (value: unknown, run = () => "done") =>
      session.action("tool:work", { value }, run);
    assert.equal(await work("x".repeat(60_000)), "done");
    await thrown(gec.Unsendable, work("x".repeat(64_000), never));
    await thrown(gec.Unsendable, work(2n ** 53n + 1n, never));
    const unsure = () => {
      throw new gec.OutcomeUnknown();
    };
    await thrown(gec.OutcomeUnknown, work(1, unsure));
    assert.equal(await work(1), "done");
  });
  const sent = JSON.stringify(host.tokens.map((token) => part(token, 1)));
  assert.doesNotMatch(sent, /gec:|output|record_refusal|record_unknown|record_failure/);
  assert.deepEqual(await office.outcomes(), ["SUCCESS", "SUCCESS"]);
  assert.equal((await office.column("SESSION_CLOSING", "close_reason"))[0], "ERROR");
});
