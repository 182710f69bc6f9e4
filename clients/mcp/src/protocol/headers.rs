//! The HTTP headers that repeat parts of a request, from revision 2026-07-28.

use base64ct::{Base64, Encoding};

use super::object::Object;

pub const SESSION: &str = "mcp-session-id";
pub const VERSION: &str = "mcp-protocol-version";
pub const METHOD: &str = "mcp-method";
pub const NAME: &str = "mcp-name";
pub const PARAMETER: &str = "mcp-param-";
/// The first revision without sessions. A revision is a date, so later ones sort after it.
pub const STATELESS: &str = "2026-07-28";
const SENTINEL: (&str, &str) = ("=?base64?", "?=");
const MAX_DEPTH: usize = 16;

/// An argument that a tool's definition wants repeated in a header.
#[derive(Debug, Clone, PartialEq)]
pub struct Mirror {
    header: String,
    path: Vec<String>,
}

pub fn mirrors(definition: &Object<'_>) -> Vec<Mirror> {
    fn collect(schema: &Object<'_>, path: &[String], found: &mut Vec<Mirror>) {
        for (name, property) in schema.object("properties").0 {
            let Some(property) = Object::read(property) else { continue };
            let path = [path, &[name]].concat();
            if path.len() < MAX_DEPTH {
                collect(&property, &path, found);
            }
            if let Some(name) = property.text("x-mcp-header").filter(|name| is_token(name)) {
                found.push(Mirror { header: format!("{PARAMETER}{name}"), path });
            }
        }
    }
    let mut found = Vec::new();
    collect(&definition.object("inputSchema"), &[], &mut found);
    found
}

fn is_token(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !name.is_empty() && name.bytes().all(is_allowed)
}

/// The revision that a request names for itself. One that belongs to a session names none.
pub fn version_of(request: &Object<'_>) -> Option<String> {
    request.object("params").object("_meta").text("io.modelcontextprotocol/protocolVersion")
}

/// The headers that a stateless request must have, before they are encoded.
pub fn of_request(
    request: &Object<'_>,
    mirrors_of: impl FnOnce(&str) -> Vec<Mirror>,
) -> Vec<(String, String)> {
    let (method, params) = (request.text("method").unwrap_or_default(), request.object("params"));
    let name = match method.as_str() {
        "tools/call" | "prompts/get" => params.text("name"),
        "resources/read" => params.text("uri"),
        "tasks/get" | "tasks/update" | "tasks/cancel" => params.text("taskId"),
        _ => None,
    };
    let mirrors = name.as_deref().filter(|_| method == "tools/call").map(mirrors_of);
    let mirrored = mirrors.into_iter().flatten().map(|Mirror { header, path }| {
        let within = |value, name: &String| Object::read(value)?.get(name);
        let value = params.get("arguments").and_then(|all| path.iter().try_fold(all, within));
        let value = value.map(|value| value.get()).filter(|it| !it.starts_with(['{', '[']));
        (header, value.map(|json| serde_json::from_str(json).unwrap_or_else(|_| json.to_owned())))
    });
    let standard = [(VERSION, version_of(request)), (METHOD, Some(method)), (NAME, name)];
    let all = standard.into_iter().map(|(header, value)| (header.into(), value)).chain(mirrored);
    all.filter_map(|(header, value)| Some((header, value?))).collect()
}

pub fn encode(value: &str) -> String {
    let is_plain = value.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        && value.trim() == value
        && within_sentinel(value).is_none();
    match is_plain {
        true => value.into(),
        false => [SENTINEL.0, &Base64::encode_string(value.as_bytes()), SENTINEL.1].concat(),
    }
}

pub fn decode(header: &str) -> Option<String> {
    match within_sentinel(header) {
        Some(encoded) => String::from_utf8(Base64::decode_vec(encoded).ok()?).ok(),
        None => Some(header.into()),
    }
}

fn within_sentinel(header: &str) -> Option<&str> {
    header.strip_prefix(SENTINEL.0)?.strip_suffix(SENTINEL.1)
}
