//! The messages that the gateway itself sends to the client.

use serde_json::{Value, json};

pub const PARSE_ERROR: i32 = -32700;
pub const INVALID_REQUEST: i32 = -32600;
pub const INVALID_PARAMS: i32 = -32602;
pub const INTERNAL_ERROR: i32 = -32603;

pub fn error(id: Value, code: i32, reason: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": format!("gec: {reason}")}})
}

/// A tool's error, which the model reads. Revisions before 2026-07-28 ignore `resultType`.
pub fn not_run(id: Value, reason: &str) -> Value {
    let content = json!([{"type": "text", "text": format!("The tool was not run. {reason}")}]);
    let result = json!({"content": content, "isError": true, "resultType": "complete"});
    json!({"jsonrpc": "2.0", "id": id, "result": result})
}

/// Progress must rise, and the server's own count comes after ours, so ours stays near zero.
pub fn progress(token: &Value, count: u32, message: &str) -> Value {
    let progress = f64::from(count) / 1e9;
    let params = json!({"progressToken": token, "progress": progress, "message": message});
    json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": params})
}
