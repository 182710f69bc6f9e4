/** One session at the GEC. It holds one intent at a time, so a `Session` may need several. */

import { randomUUID } from "node:crypto";
import type { Client, Mark } from "./client.js";
import { Refused } from "./errors.js";
import { at, type Json, type JsonObject, textAt } from "./json.js";
import { type Outcome, outputOf } from "./outcome.js";
import { type Backlog, operationOf, type Refusal } from "./refusals.js";

/** The code of a refusal that the enclave signed. The host's word changes no session's state. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Refused && error.acknowledged ? error.code : undefined;
}

interface Intent {
  id: string;
  action: string;
  metadata: JsonObject;
  subjects: string[];
  keepsResult: boolean;
}

export class Lane {
  readonly id: string;
  /** False for release 0.2.0, which knows no tasks and logs no result, refusal or unknown outcome. */
  readonly isCurrent: boolean;
  #step = 0;
  #intent: Intent | undefined;
  /** An outcome that the GEC has not taken yet. It goes ahead of the next operation. */
  #owed: JsonObject | undefined;
  /** Whose data its result is, so that an erasure finds that too. */
  #owedSubjects: string[] = [];

  private constructor(
    readonly client: Client,
    private readonly backlog: Backlog,
    private readonly opened: Json,
  ) {
    this.id = textAt(opened, "session_id");
    this.isCurrent = at(opened, "task_id") !== undefined;
  }

  static async open(client: Client, backlog: Backlog, terms: JsonObject): Promise<Lane> {
    const open = (terms: JsonObject) =>
      client.call({ open_session: { mandate: client.credentials.mandate, ...terms } });
    const opened = await open(terms).catch((error: unknown) => {
      const { task_id: _, ...earlier } = terms;
      if (error instanceof Refused && error.acknowledged && error.detail.includes("task_id")) {
        return open(earlier);
      }
      throw error;
    });
    return new Lane(client, backlog, opened);
  }

  get owes(): boolean {
    return this.#owed !== undefined;
  }

  async submit(action: string, metadata: JsonObject, marks: readonly Mark[]): Promise<Json> {
    const subjects = marks.map((mark) => mark.subject);
    const intent = { id: randomUUID(), action, metadata, subjects, keepsResult: false };
    this.#intent = intent;
    const submit_intent = {
      idp_id: intent.id,
      session_id: this.id,
      so_id: textAt(this.opened, "so_id"),
      mandate_id: textAt(this.opened, "mandate_id"),
      step_sequence: ++this.#step,
      requested_action: action,
      hem_urgency: "NONE",
      timestamp: new Date().toISOString(),
      metadata,
    };
    const decided = await this.#send({ submit_intent }, marks);
    intent.keepsResult = at(decided, "keep_result") === true;
    return decided;
  }

  /** Logs it now, or else with a later request. */
  async refuse(refusal: Refusal): Promise<void> {
    if (!this.isCurrent) return;
    await this.#send(operationOf(refusal, this.id)).catch(() => this.backlog.add(refusal));
  }

  status(): Promise<Json> {
    return this.#send({ session_status: { session_id: this.id } });
  }

  isPermitted(status: Json): boolean {
    const isOurs = this.#intent !== undefined && at(status, "idp_id") === this.#intent.id;
    return isOurs && at(status, "phase") === "PERMITTED";
  }

  /**
   * Notes how the latest intent ended, for the next request to carry. An older outcome that is
   * still owed means that the latest intent got no permit, and so stays.
   */
  owe(outcome: Outcome): void {
    if (this.#intent && !this.#owed) {
      this.#owed = this.#report(this.#intent, outcome);
      this.#owedSubjects = this.#intent.keepsResult ? this.#intent.subjects : [];
    }
    this.#intent = undefined;
  }

  #report({ id, action, metadata, keepsResult }: Intent, outcome: Outcome): JsonObject {
    const about = { session_id: this.id, idp_id: id };
    if (outcome.kind === "done") {
      if (!this.isCurrent) return { record_transition: { ...about, action } };
      const { key } = this.client.credentials;
      const output = outcome.result && outputOf(outcome.result, key, id, keepsResult);
      return { record_transition: { ...about, action, metadata, ...(output && { output }) } };
    }
    const terms = { ...about, detail: outcome.detail };
    if (outcome.kind === "failed") return { record_failure: terms };
    if (this.isCurrent) return { record_unknown: terms };
    // All that an earlier release can show is a permit that was never ended.
    return { close_session: this.termsOfClose(true, false) };
  }

  async record(outcome: Outcome): Promise<void> {
    this.owe(outcome);
    await this.#send(undefined);
  }

  termsOfClose(failed: boolean, endsTask: boolean): JsonObject {
    const close_reason = failed ? "ERROR" : "NORMAL_COMPLETION";
    const ending = endsTask && this.isCurrent && { end_task: true };
    return { session_id: this.id, close_reason, ...ending };
  }

  /** Returns the id of the Session Audit Record, unless the GEC had closed the session already. */
  async close(terms: JsonObject): Promise<string | undefined> {
    try {
      return textAt(await this.#send({ close_session: terms }), "sar_id");
    } catch (error) {
      if (codeOf(error) === "SESSION_NOT_OPEN") return undefined;
      throw error;
    }
  }

  /** Returns the last result. Sending an outcome twice is safe: a permit ends only once. */
  async #send(operation: JsonObject | undefined, marks: readonly Mark[] = []): Promise<Json> {
    const late = this.isCurrent ? this.backlog.take() : [];
    const own = [this.#owed, operation].filter((each) => each !== undefined);
    const operations = [...late.map((refusal) => operationOf(refusal)), ...own];
    const last = operations.length - 1;
    const personalData = [
      ...this.#owedSubjects.map((subject) => ({ subject, fields: [], operation: late.length })),
      ...marks.map((mark) => ({ ...mark, operation: last })),
    ];
    const answer = await this.client.send(operations, { personalData }).catch((error: unknown) => {
      for (const refusal of late) this.backlog.add(refusal);
      throw error;
    });
    if (answer.refusal(late.length)?.code !== "HEM_PENDING_ACTIVE") {
      [this.#owed, this.#owedSubjects] = [undefined, []];
    }
    return answer.result(last);
  }
}
