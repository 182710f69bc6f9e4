/** An agent, and the wrappers that govern its tools. */

import { AsyncLocalStorage } from "node:async_hooks";
import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { Client, type ClientOptions } from "./client.js";
import { Closer } from "./closer.js";
import { type Credentials, loadCredentials } from "./credentials.js";
import { CredentialsError } from "./errors.js";
import { actionOf, type Personal } from "./intent.js";
import { Lane } from "./lane.js";
import { type Call, Permit } from "./permit.js";
import { Backlog } from "./refusals.js";
import { Session } from "./session.js";
import { type Link, Task } from "./task.js";

export interface AgentOptions extends ClientOptions {
  /** For how long a session may be idle, and so a tool may run. 3,600 by default. */
  sessionTimeoutSeconds?: number;
  /** Gets an escalation's id when a call begins to wait for a human, and is awaited. */
  onEscalation?: (hemId: string) => unknown;
}

export interface ToolOptions<Name extends string = string> {
  /** The whole action, for a mandate that covers others than `tool:*`. */
  action?: string;
  personal?: Personal<Name>;
  /** Arguments that are neither logged nor shown to Cedar. */
  ignore?: readonly Name[];
}

/** An agent under a GEC. Nothing is sent until a session opens. */
export class Agent {
  readonly #source: string | Credentials;
  readonly #options: AgentOptions;
  readonly #link: Link;
  readonly #closer = new Closer();
  readonly #current = new AsyncLocalStorage<Task>();
  #client: Client;

  /**
   * `credentials` is the file that `gec agent add` wrote, by default `$GEC_CREDENTIALS`. It is
   * read again for each session, so a renewed mandate needs no restart.
   */
  constructor(credentials?: string | Credentials, options: AgentOptions = {}) {
    const source = credentials || process.env.GEC_CREDENTIALS;
    if (!source) {
      throw new CredentialsError("give the file that `gec agent add` wrote, or GEC_CREDENTIALS");
    }
    const { acknowledgements: kept, sessionTimeoutSeconds: timeout_seconds = 3600 } = options;
    this.#source = typeof source === "string" ? resolve(source) : source;
    this.#options = { ...options, ...(kept && { acknowledgements: resolve(kept) }) };
    this.#client = new Client(this.#credentials(), this.#options);
    const backlog = new Backlog();
    this.#link = {
      backlog,
      onEscalation: options.onEscalation,
      openLane: async (terms) => Lane.open(this.#renewed(), backlog, { timeout_seconds, ...terms }),
    };
  }

  /** For the attestation, and for operations that this class does not cover. */
  get client(): Client {
    return this.#client;
  }

  #credentials(): Credentials {
    return typeof this.#source === "string" ? loadCredentials(this.#source) : this.#source;
  }

  #renewed(): Client {
    const credentials = this.#credentials();
    if (!isDeepStrictEqual(credentials, this.#client.credentials)) {
      this.#client = new Client(credentials, this.#options);
    }
    return this.#client;
  }

  /**
   * Runs `work` as one task, in which the tools that it calls act. `onBehalfOf` names the end
   * user, whom policies see as `context.end_user`.
   */
  async session<T>(
    work: (session: Session) => T | PromiseLike<T>,
    { onBehalfOf }: { onBehalfOf?: string } = {},
  ): Promise<T> {
    const task = new Task(this.#link, onBehalfOf);
    await task.giveBack(await task.openLane());
    return task.during(() => this.#current.run(task, work, new Session(task)));
  }

  /**
   * Waits until each call that was made outside a session has its record and receipt. Throws
   * `Unrecorded` if a close is still not confirmed, and may be called again.
   */
  flush(): Promise<void> {
    return this.#closer.flush();
  }

  /**
   * Makes a function run only on a permit, and records its outcome. Cedar sees `tool:<name>`, and
   * the first parameter as `context.metadata`. Any further ones are context: they are passed on
   * unseen, and a `signal` or `abortSignal` in the second ends a wait for a human.
   */
  tool<A extends object, Context extends unknown[], T>(
    name: string,
    run: (args: A, ...context: Context) => T | PromiseLike<T>,
    options: ToolOptions<NoInfer<keyof A & string>> = {},
  ): (args: A, ...context: Context) => Promise<T> {
    const callOf = callsOf(name, options);
    return async (args, ...context) => {
      const [task, isOwn] = this.#task();
      const work = async () => {
        const permit = await Permit.get(task, callOf(args, context[0]));
        return permit.run(() => this.#current.run(task, run, args, ...context));
      };
      return isOwn ? task.during(work) : work();
    };
  }

  /** As `tool`, for one that streams. Its permit lasts to the end, and its last value is its result. */
  streamingTool<A extends object, Context extends unknown[], T>(
    name: string,
    run: (args: A, ...context: Context) => AsyncIterable<T>,
    options: ToolOptions<NoInfer<keyof A & string>> = {},
  ): (args: A, ...context: Context) => AsyncGenerator<T, void> {
    const callOf = callsOf(name, options);
    return (args, ...context) => {
      const [task, isOwn] = this.#task();
      return stream(task, isOwn, callOf(args, context[0]), () => run(args, ...context));
    };
  }

  /** The task around the caller, or else one for this call alone. */
  #task(): [task: Task, isOwn: boolean] {
    const current = this.#current.getStore();
    if (current?.isOpen) return [current, false];
    return [new Task(this.#link, undefined, this.#closer), true];
  }
}

function callsOf(name: string, options: ToolOptions): (args: unknown, context: unknown) => Call {
  const { action = actionOf(name), personal = {}, ignore = [] } = options;
  if (!Array.isArray(ignore)) throw new TypeError("`ignore` must be a list of names");
  const shown = (args: unknown): object => {
    if (args === undefined) return {};
    if (typeof args !== "object" || args === null || Array.isArray(args)) return { input: args };
    if (ignore.length === 0) return args;
    const members = args instanceof Map ? [...args] : Object.entries(args);
    const kept = members.filter(([name]) => !ignore.includes(name));
    if (args instanceof Map) return new Map(kept);
    // An instance stays one, and so is refused as it would be without `ignore`.
    return Object.setPrototypeOf(Object.fromEntries(kept), Object.getPrototypeOf(args));
  };
  return (args, context) => {
    const { signal, abortSignal } = Object(context);
    const found = [signal, abortSignal].find((it) => it instanceof AbortSignal);
    return { action, args: () => shown(args), personal, signal: found };
  };
}

async function* stream<T>(
  task: Task,
  isOwn: boolean,
  call: Call,
  run: () => AsyncIterable<T>,
): AsyncGenerator<T, void> {
  // It is still running at the end if the reader left at a `yield`.
  let state = "failed" as "failed" | "running" | "done";
  let permit: Permit | undefined;
  try {
    permit = await Permit.get(task, call);
    let last: T | undefined;
    try {
      state = "running";
      for await (last of run()) yield last;
    } catch (error) {
      state = "failed";
      throw await permit.fail(error);
    }
    state = "done";
    await permit.finish(last);
  } finally {
    if (state === "running") {
      await permit?.giveUp({ kind: "unknown", detail: "its stream was not read to the end" });
    }
    if (isOwn) await task.close(state !== "done");
  }
}
