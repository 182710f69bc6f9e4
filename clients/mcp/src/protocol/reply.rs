//! The messages that the gateway itself sends to the client.

use serde_json::{Value, json};

use super::from_client::Kind;

pub const PARSE_ERROR: i32 = -32700;
pub const INVALID_REQUEST: i32 = -32600;
pub const METHOD_NOT_FOUND: i32 = -32601;
pub const INVALID_PARAMS: i32 = -32602;
pub const INTERNAL_ERROR: i32 = -32603;
pub const HEADER_MISMATCH: i32 = -32020;
pub const MISSING_CAPABILITY: i32 = -32021;
pub const UNSUPPORTED_VERSION: i32 = -32022;
/// Ours, and so outside the range that JSON-RPC reserves.
pub const NOT_PERMITTED: i32 = 403;

/// A null `id` is left out, because MCP's schema does not allow one.
pub fn error(id: Value, code: i32, reason: &str) -> Value {
    let error = json!({"code": code, "message": format!("gec: {reason}")});
    match id {
        Value::Null => json!({"jsonrpc": "2.0", "error": error}),
        id => json!({"jsonrpc": "2.0", "id": id, "error": error}),
    }
}

/// For a tool it is a result, which the model reads. Revisions before 2026-07-28 ignore `resultType`.
pub fn not_run(kind: Kind, id: Value, reason: &str) -> Value {
    match kind {
        Kind::Tool => {
            let text = format!("The tool was not run. {reason}");
            let content = json!([{"type": "text", "text": text}]);
            let result = json!({"content": content, "isError": true, "resultType": "complete"});
            json!({"jsonrpc": "2.0", "id": id, "result": result})
        }
        Kind::Resource => error(id, NOT_PERMITTED, &format!("The resource was not read. {reason}")),
        Kind::Prompt => error(id, NOT_PERMITTED, &format!("The prompt was not fetched. {reason}")),
    }
}

/// Progress must rise, and the server's own may start at zero, so ours rises towards zero.
pub fn progress(token: &Value, count: u32, message: &str) -> Value {
    let progress = -1e-6 / f64::from(count);
    let params = json!({"progressToken": token, "progress": progress, "message": message});
    json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": params})
}
