//! A call's arguments as an intent's metadata, if Cedar would see in them what the server will.

use std::collections::HashSet;

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::object::{Object, check_name, elements, fold};

/// Each takes far more memory than its text.
const MAX_VALUES: usize = 500_000;
/// A request has 32 levels, and takes four to reach the metadata.
const MAX_DEPTH: usize = 28;
/// Where the metadata holds what a later round of a call adds.
pub const INPUT: &str = "mcp:inputResponses";

/// `uri` is that of a resource.
pub fn metadata(
    arguments: Option<&RawValue>,
    uri: Option<String>,
    input: Option<&RawValue>,
) -> Result<Value, String> {
    let mut room = MAX_VALUES;
    let mut metadata = match arguments.map(|raw| value(raw, MAX_DEPTH, &mut room)).transpose()? {
        Some(Value::Object(members)) => members,
        None => Map::new(),
        Some(_) => return Err("they must be an object".into()),
    };
    if metadata.contains_key(INPUT) {
        return Err(format!("the name `{INPUT}` is reserved"));
    }
    if let Some(uri) = uri {
        check_uri(&uri)?;
        if metadata.insert("uri".into(), uri.into()).is_some() {
            return Err("the name `uri` is reserved".into());
        }
    }
    if let Some(input) = input {
        metadata.insert(INPUT.into(), value(input, MAX_DEPTH - 1, &mut room)?);
    }
    Ok(Value::Object(metadata))
}

/// A server drops these parts before it looks a resource up, so a rule would see another address.
fn check_uri(uri: &str) -> Result<(), String> {
    let path = uri.split(['?', '#']).next().unwrap_or_default().to_lowercase().replace("%2e", ".");
    let climbs = path.split(['/', '\\']).any(|segment| matches!(segment, "." | ".."));
    match climbs || uri.trim_matches(' ') != uri || uri.contains(|c: char| c.is_ascii_control()) {
        true => Err("the URI has a dot segment, a control character or a space at an end".into()),
        false => Ok(()),
    }
}

/// Built by hand, because `Value`'s own reader gives one member name a meaning.
fn value(raw: &RawValue, depth: usize, room: &mut usize) -> Result<Value, String> {
    let deeper =
        || depth.checked_sub(1).ok_or_else(|| format!("they nest more than {MAX_DEPTH} deep"));
    *room =
        room.checked_sub(1).ok_or_else(|| format!("they hold more than {MAX_VALUES} values"))?;
    let text = raw.get();
    if text.starts_with('{') {
        let (depth, mut members, mut folded) = (deeper()?, Map::new(), HashSet::new());
        for (name, member) in Object::read(raw).ok_or("a name is not Unicode")?.0 {
            check_name(&name)?;
            if !folded.insert(fold(&name)) {
                return Err("a name stands twice in one object, or two differ only in case".into());
            }
            members.insert(name, value(member, depth, room)?);
        }
        return Ok(Value::Object(members));
    }
    if text.starts_with('[') {
        let depth = deeper()?;
        return elements(raw).into_iter().flatten().map(|it| value(it, depth, room)).collect();
    }
    if text.starts_with('"') {
        let cut = "a string has a lone surrogate, which is half of a character";
        return serde_json::from_str(text).map(Value::String).map_err(|_| cut.into());
    }
    // Cedar compares whole numbers, so 1000.00000000000000001 must not pass for 1000.
    let has_64_bits = text.parse::<i64>().is_ok() || text.parse::<u64>().is_ok();
    if !has_64_bits
        && let Ok(number) = text.parse::<f64>()
        && number.fract() == 0.0
        && significant_digits(text) != significant_digits(&format!("{number:e}"))
    {
        return Err("a number has more digits than 64 bits hold; send it as a string".into());
    }
    serde_json::from_str(text).map_err(|error| error.to_string())
}

fn significant_digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
}
