//! The core's capacities. Past one, a request is refused and nothing is lost.

pub const SESSIONS: usize = 16_384;
pub const SESSIONS_ON_AN_OBJECT: u16 = 256;
pub const ACTIONS_IN_A_SESSION: u64 = 10_000;
/// With the other limits on a session, it keeps a SAR under the 16 MiB that can be registered.
pub const GOAL_BYTES_IN_A_SESSION: u64 = 5 << 20;
/// Of the entries that a SAR is built from, which the host must send back all at once.
pub const ROW_BYTES_IN_A_SESSION: u64 = 32 << 20;
/// Bounds a reported session, in which events need not come one to an action.
pub const ROWS_IN_A_SESSION: u64 = 45_000;
pub const ESCALATIONS_IN_A_SESSION: u64 = 1000;
pub const VIOLATIONS_IN_A_SESSION: u64 = 1000;
pub const DEFAULT_TIMEOUT_SECONDS: u64 = 3600;

pub const PRINCIPALS: usize = 4096;
/// A suspended agent that is removed keeps its place here for as long as a mandate can last.
pub const RECOVERIES: usize = 2 * PRINCIPALS;
pub const AUDIT_PRINCIPALS: usize = 32;
pub const OBJECTS: usize = 65_536;
pub const OBJECT_TYPES: usize = 1024;
pub const STATES: usize = 32;
pub const EDGES: usize = 64;
pub const DESIGNATIONS: usize = 8;
pub const RATIONALES: usize = 4096;
pub const PROHIBITIONS: usize = 256;
pub const CLEARANCES: usize = 256;
pub const CLUSTERS: usize = 256;
pub const CLUSTER_MEMBERS: usize = 32;
/// Audits and packages that have been asked for and not finished.
pub const JOBS: usize = 32;
pub const FINDINGS: usize = 1024;
/// From the first session in a scope to its last.
pub const SESSIONS_IN_A_SCOPE: usize = 1 << 20;

pub const MANDATE_ACTIONS: usize = 32;
pub const DELEGATION_DEPTH: usize = 8;
/// A revocation is remembered for this long, so no mandate may last longer.
pub const MANDATE_SECONDS: u64 = 366 * DAY;
pub const REVOCATIONS: usize = 65_536;
/// Texts of extra Cedar policies that bind an agent or a mandate, and the size of each.
pub const CONSTRAINED: usize = 1024;
pub const CONSTRAINTS_ON_A_MANDATE: usize = 16;
pub const CONSTRAINT_BYTES: usize = 2048;

/// In one policy set.
pub const HISTORIES: usize = 32;
/// One for each history of each task, agent, mandate and user that has a permit in its window.
pub const COUNTERS: usize = 32_768;
/// A counter keeps one sum for each of this many parts of its window.
pub const WINDOW_PARTS: usize = 30;
pub const GROUPS: usize = 8;
pub const LISTS: usize = 64;
/// Of all lists together, and of those with the end users.
pub const LISTED: usize = 32_768;
pub const MEMBERS: usize = 65_536;
pub const MEMBERS_IN_A_CHANGE: usize = 10_000;
/// Definitions of tools, each for one agent. They go when the agent is removed.
pub const PINS: usize = 65_536;
/// Of the intents that wait for a human.
pub const WAITING_BYTES: usize = 16 << 20;
/// Of all open sessions together.
pub const IRREVERSIBLE_ACTIONS: usize = 65_536;
/// Those that signed before the present one.
pub const EARLIER_KEYS: usize = 16_384;
/// Unless a policy says otherwise, a permit lasts as long as its session may be idle, up to this.
pub const PERMIT_SECONDS: u64 = DAY;
/// How often rows that no longer matter are dropped.
pub const TIDY_SECONDS: u64 = 60;
pub const LONGEST_RETENTION_DAYS: u64 = 2557;

/// A retry gets its acknowledgement again while it is among this many latest requests.
pub const RECENT_REQUESTS: usize = 65_536;
pub const REQUEST_AGE_SECONDS: u64 = 300;
/// A transmitter may retry a Security Event Token for this long.
pub const SIGNAL_AGE_SECONDS: u64 = DAY;
pub const CLOCK_SKEW_SECONDS: u64 = 60;
/// Of one operation, in canonical form. Only `change_list` and an output's `content` may be larger.
pub const OPERATION_BYTES: usize = 64 << 10;
/// Of the results of one request. The operations that would follow are refused.
pub const RESULT_BYTES: usize = 1 << 20;

/// Of work on callers' text: by the rules in one decision, and by rules and patterns in one request.
/// A step takes a few nanoseconds.
pub const STEPS_IN_A_DECISION: u64 = 32 << 20;
pub const STEPS_IN_A_REQUEST: u64 = 64 << 20;

pub const DAY: u64 = 86_400;

pub const SUBJECTS_IN_AN_OPERATION: usize = 16;
pub const MARKED_VALUES: usize = 64;
pub const FINDINGS_IN_AN_OPERATION: usize = 1000;
/// Of the envelopes of one request. The operations that would follow are refused.
pub const SEALED_BYTES: usize = 4 << 20;
/// The operator's settings for arguments, and the actions whose results are kept.
pub const ARGUMENT_SETTINGS: usize = 512;
pub const KEPT_RESULTS: usize = 256;
pub const PATTERNS: usize = 32;
pub const PATTERN_BYTES: usize = 256;
pub const LEGAL_HOLDS: usize = 256;
/// Those that have been asked for and not finished.
pub const ERASURES: usize = 256;
/// Of the reason for a hold or an erasure.
pub const REASON_CHARACTERS: usize = 200;
pub const JURISDICTIONS: usize = 1024;
pub const TRANSFERS: usize = 64;
/// The longest right to read personal data.
pub const READING_SECONDS: u64 = 90 * DAY;

/// Those with a TOTP secret.
pub const ADMINISTRATORS: usize = 256;
/// One principal's sign-ins. A further one ends the oldest.
pub const SIGN_INS: usize = 4;
/// From this many wrong codes in a row, each locks the administrator out and raises an alert.
pub const TOTP_ATTEMPTS: u64 = 5;
pub const LOCKOUT_SECONDS: u64 = 300;
/// This many refusals in one period raise an alert.
pub const REFUSALS_BEFORE_ALERT: u64 = 100;
