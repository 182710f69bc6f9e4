/** After any of these but `Unrecorded` and `PartlyRun`, the tool has not run. */
export class GecError extends Error {
  override get name(): string {
    return this.constructor.name;
  }
}

/** The credentials cannot be read or used. */
export class CredentialsError extends GecError {}

/** The arguments cannot be put to the GEC as they are. */
export class Unsendable extends GecError {
  /** What the log says. It leaves out the place, since a key may itself be personal data. */
  readonly logged: string;

  constructor(why: string, where = "an argument") {
    super(`${where} ${why}`);
    this.logged = `an argument ${why}`;
  }
}

/** No acknowledgement came in time. The request may have taken effect all the same. */
export class Unreachable extends GecError {}

/** What the host sent is not the word of an attested enclave about this request. */
export class Untrusted extends GecError {}

/** The verifier's result has expired, so only the GEC's refusals are believed. */
export class AttestationExpired extends Untrusted {}

/** An operation was not taken up. Unless `acknowledged`, that is only the host's word. */
export class Refused extends GecError {
  constructor(
    readonly code: string,
    readonly detail: string,
    readonly acknowledged: boolean,
  ) {
    super(`${code}: ${detail}`.replace(/\p{C}/gu, "?"));
  }
}

/** The history that a denial rested on. */
export interface Limit {
  name: string;
  /** `count`, `sum` or `formerly`. */
  measure: string;
  /** `task`, `agent`, `mandate` or `user`. */
  per: string;
  windowSeconds: number;
  /** In decimal, with the call that was denied. */
  total: string;
}

const LONGEST_WINDOW = 90 * 86_400;
const UNITS = [
  ["d", 86_400],
  ["h", 3600],
  ["m", 60],
] as const;

function describe({ name, measure, per, windowSeconds: seconds, total }: Limit): string {
  const happened = Number(total) ? "has happened" : "has not happened";
  const state = measure === "formerly" ? happened : `would come to ${total}`;
  const [unit, size] = UNITS.find(([, size]) => seconds % size === 0) ?? ["s", 1];
  const window = seconds < LONGEST_WINDOW ? ` within ${seconds / size}${unit}` : "";
  return `\`${name}\` ${state} for this ${per}${window}`;
}

/** The GEC denied the intent. `rule` is the policy or the regulation record that it cites. */
export class Denied extends GecError {
  constructor(
    readonly action: string,
    readonly code: string,
    readonly rule: string,
    readonly limit?: Limit,
    readonly evaluationFailed = false,
  ) {
    const limited = limit ? `: ${describe(limit)}` : "";
    const why = evaluationFailed ? ": a rule could not be evaluated on these arguments" : limited;
    super(`the GEC denied \`${action}\` under \`${rule}\` (${code})${why}`);
  }
}

/** The intent went to a human, and got no approval. */
export class NotApproved extends GecError {
  constructor(
    readonly action: string,
    readonly hemId: string,
    message: string,
  ) {
    super(message);
  }
}

/** The human declined it, perhaps naming an action to ask for `instead`. */
export class Redirected extends NotApproved {
  constructor(
    action: string,
    hemId: string,
    readonly instead?: string,
  ) {
    const suggestion = instead ? `, and suggests \`${instead}\` instead` : "";
    super(action, hemId, `a human declined \`${action}\`${suggestion}`);
  }
}

/** The mandate was revoked, as a human's TERMINATE does. */
export class Terminated extends NotApproved {
  constructor(action: string, hemId: string) {
    const why = `\`${action}\` was not approved, and the agent's mandate has been revoked`;
    super(action, hemId, why);
  }
}

/** Nobody decided in time. The mandate stands. */
export class Undecided extends NotApproved {
  constructor(action: string, hemId: string) {
    super(action, hemId, `\`${action}\` needs a human's approval, and nobody gave it in time`);
  }
}

/** The tool had begun when a governed call within it threw `cause`. It may have had effects. */
export class PartlyRun extends GecError {}

/** The tool ran, but the GEC has not acknowledged that or the close. Do not run it again. */
export class Unrecorded extends GecError {
  /** What it returned. The outcome is sent again with the session's next request. */
  result: unknown;
}

/** For a tool to throw when it cannot tell whether it took effect. The log then says so. */
export class OutcomeUnknown extends Error {
  override name = "OutcomeUnknown";
}
