/** Puts an agent's tools under a Governing Enforcement Component (GEC). Start with `Agent`. */

export { Agent, type AgentOptions, type ToolOptions } from "./agent.js";
export type { Attestation } from "./attestation.js";
export { Answer, Client, type ClientOptions, type Mark, type SendOptions } from "./client.js";
export { type Credentials, loadCredentials } from "./credentials.js";
export * from "./errors.js";
export type { Personal } from "./intent.js";
export type { Json, JsonObject } from "./json.js";
export type { ActionOptions, Session } from "./session.js";
