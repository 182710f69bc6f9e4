import type { Personal } from "./intent.js";
import { Permit } from "./permit.js";
import type { Task } from "./task.js";

export interface ActionOptions<Name extends string = string> {
  personal?: Personal<Name>;
  /** Ends a wait for a human, and withdraws the escalation. */
  signal?: AbortSignal;
}

/** A task: a run of actions that ends in a signed Session Audit Record. Use `Agent.session`. */
export class Session {
  readonly #task: Task;

  constructor(task: Task) {
    this.#task = task;
  }

  /** Of the sessions at the GEC that this has closed. An action that overlaps another has its own. */
  get sarIds(): readonly string[] {
    return this.#task.sarIds;
  }

  /** Runs `work` only on a permit, and records its outcome. `action` is as Cedar sees it. */
  async action<A extends object, T>(
    action: string,
    args: A,
    work: () => T | PromiseLike<T>,
    { personal = {}, signal }: ActionOptions<keyof A & string> = {},
  ): Promise<T> {
    return (await Permit.get(this.#task, { action, args: () => args, personal, signal })).run(work);
  }
}
