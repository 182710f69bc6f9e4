import { MockLanguageModelV3 } from "ai/test";

const usage = {
  inputTokens: { total: 0, noCache: 0, cacheRead: 0, cacheWrite: 0 },
  outputTokens: { total: 0, text: 0, reasoning: 0 },
};

/** The SDK's mock model, which makes these calls in turn and then says that it is done. */
export function scriptedModel(...calls: [tool: string, input: object][]): MockLanguageModelV3 {
  let step = 0;
  return new MockLanguageModelV3({
    doGenerate: async () => {
      const [toolName, input] = calls[step++] ?? [];
      const call = { toolCallId: `${step}`, input: JSON.stringify(input) };
      return {
        content: [
          toolName ? { type: "tool-call", toolName, ...call } : { type: "text", text: "Done." },
        ],
        finishReason: { unified: toolName ? "tool-calls" : "stop", raw: undefined },
        usage,
        warnings: [],
      };
    },
  });
}

/** The tools' results and errors, as they were in the model's last prompt. */
export function lastRead(model: MockLanguageModelV3): unknown[] {
  const prompt = model.doGenerateCalls.at(-1)?.prompt ?? [];
  const parts = prompt.flatMap((message) => (message.role === "tool" ? message.content : []));
  return parts.map((part) => "output" in part && "value" in part.output && part.output.value);
}
