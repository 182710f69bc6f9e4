/** Governs the tools of the Vercel AI SDK. It needs only their shape, and so imports nothing of it. */

import { types } from "node:util";
import type { Agent, ToolOptions } from "./agent.js";
import { Denied, GecError, NotApproved, PartlyRun, Unrecorded, Unsendable } from "./errors.js";
import { codeOf } from "./lane.js";
import { warn } from "./warn.js";

type Execute = (input: object, options: unknown) => unknown;
type NamesOf<Tool> = Tool extends { execute?: (input: infer Input, options: never) => unknown }
  ? keyof Input & string
  : string;

/**
 * Governed copies of a set of tools. A call that is not run gives the model a tool error that says
 * why, and the run goes on. `options` has, by a tool's name, what `Agent.tool` takes.
 */
export function govern<Tools extends Record<string, object>>(
  agent: Agent,
  tools: Tools,
  options: { [Name in keyof Tools]?: ToolOptions<NamesOf<Tools[Name]>> } = {},
): Tools {
  // A misspelt name would leave personal data unmarked.
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(tools, name));
  if (unknown !== undefined) throw new TypeError(`there is no tool named '${unknown}'`);
  const governed = Object.entries(tools).map(([name, tool]) => {
    if (!("execute" in tool) || typeof tool.execute !== "function") {
      throw new TypeError(`'${name}' cannot be governed: it has no \`execute\` that runs here`);
    }
    const execute: Execute = tool.execute.bind(tool);
    const wrap = types.isGeneratorFunction(tool.execute) ? streaming : plain;
    return [name, { ...tool, execute: wrap(agent, name, execute, options[name] ?? {}) }];
  });
  return Object.fromEntries(governed);
}

type Options = ToolOptions<never>;

function plain(agent: Agent, name: string, execute: Execute, options: ToolOptions): Execute {
  const run: Execute = async (input, context) => {
    let result = execute(input, context);
    // The SDK would read a stream after the permit had ended, and give the model its last value.
    if (isStream(result)) for await (result of result);
    return result;
  };
  const governed = agent.tool(name, run, options as Options);
  return (input, context) => governed(input, context).catch(tellTheModel);
}

function streaming(agent: Agent, name: string, execute: Execute, options: ToolOptions): Execute {
  const run = execute as (input: object, context: unknown) => AsyncIterable<unknown>;
  const governed = agent.streamingTool(name, run, options as Options);
  return async function* (input, context) {
    try {
      yield* governed(input, context);
    } catch (error) {
      yield tellTheModel(error);
    }
  };
}

function isStream(value: unknown): value is AsyncIterable<unknown> {
  return Symbol.asyncIterator in Object(value);
}

/** The SDK gives the model the message of what a tool throws. */
function tellTheModel(cause: unknown): unknown {
  if (!(cause instanceof GecError)) throw cause;
  const say = (message: string) => new Error(message, { cause });
  if ([Denied, NotApproved, Unsendable].some((kind) => cause instanceof kind)) {
    throw say(`The tool was not run: ${cause.message}.`);
  }
  warn(cause.message);
  // Told of an error, the model would run the tool again.
  if (cause instanceof Unrecorded) return cause.result;
  if (cause instanceof PartlyRun) {
    throw say("The tool was stopped after it had begun. It may have had effects.");
  }
  const code = codeOf(cause);
  if (code) throw say(`The tool was not run: the GEC refused the call (${code}).`);
  // Nothing that the host wrote reaches the model, which might take it for an instruction.
  throw say("The tool was not run: the GEC, which must permit each call, gave no decision.");
}
