/** Plays tests/scenarios/clients.json, and prints what this client saw of each call. */

import { readFileSync } from "node:fs";
import * as gec from "../src/index.js";

interface Call {
  action: string;
  arguments: object;
  tool?: "fails" | "is_unsure";
}

function expand(_: string, value: unknown): unknown {
  const { $integer, $repeat } = Object(value);
  if ($integer) return BigInt($integer);
  if (!$repeat) return value;
  const [part, times] = $repeat;
  return typeof part === "string" ? part.repeat(times) : Array(times).fill(part).flat();
}

async function play(session: gec.Session, call: Call): Promise<string> {
  const ending = call.tool === "fails" ? new Error() : new gec.OutcomeUnknown();
  try {
    await session.action(call.action, call.arguments, () => {
      if (call.tool) throw ending;
      return "déjà done";
    });
  } catch (error) {
    if (error instanceof gec.Denied) {
      return `denied ${error.code === "POLICY_DENY" ? error.rule : error.code}`;
    }
    if (error instanceof gec.Redirected) return `redirected ${error.instead}`;
    if (error instanceof gec.Refused)
      return `refused ${error.acknowledged ? error.code : "unsigned"}`;
    if (error instanceof gec.GecError) return error.name.toLowerCase();
    if (error !== ending) throw error;
  }
  return "ran";
}

const agent = new gec.Agent("world.credentials.json", { timeoutMs: 240_000 });
const text = readFileSync(process.argv[2] ?? "", "utf8");
for (const { calls } of JSON.parse(text, expand) as { calls: Call[] }[]) {
  await agent.session(async (session) => {
    for (const call of calls) console.log(await play(session, call));
  });
}
