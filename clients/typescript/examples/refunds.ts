/**
 * An agent on the Vercel AI SDK whose tools meet a permit, a denial and an escalation under the
 * starter policy. Its model is a mock, so it needs no API key.
 *
 *     gec agent add bot --approver alice
 *     node clients/typescript/dist/examples/refunds.js bot.credentials.json
 */

import { generateText, stepCountIs, tool } from "ai";
import { Agent } from "gec-client";
import { govern } from "gec-client/ai";
import { z } from "zod";
import { lastRead, scriptedModel } from "./scripted-model.js";

const agent = new Agent(process.argv[2], {
  onEscalation: (id) => console.log(`Waiting for: gec escalation decide ${id} approve --as alice`),
});

const tools = govern(agent, {
  refund: tool({
    description: "Refunds an order",
    inputSchema: z.object({ order: z.string(), amount: z.number() }),
    execute: ({ order, amount }) => `Refunded ${amount} on order ${order}`,
  }),
  delete_order: tool({
    description: "Deletes an order",
    inputSchema: z.object({ order: z.string() }),
    execute: ({ order }) => `Deleted order ${order}`,
  }),
});

const model = scriptedModel(
  ["refund", { order: "A-17", amount: 20 }],
  ["delete_order", { order: "A-17" }],
  ["refund", { order: "A-18", amount: 5000 }],
);

const { sarIds } = await agent.session(async (session) => {
  await generateText({ model, tools, prompt: "Settle the complaints.", stopWhen: stepCountIs(10) });
  return session;
});
for (const result of lastRead(model)) console.log("The model read:", result);
console.log("Session Audit Records:", ...sarIds);
