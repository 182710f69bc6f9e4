//! A call's arguments as an intent's metadata, if Cedar would see in them what the server will.

use std::collections::HashSet;

use gec_records::json::Json;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::object::{Object, check_name, elements, fold};

/// In canonical form. It leaves room for the rest of an intent in an operation's 64 KiB.
pub const MAX_BYTES: usize = 64_000;
/// A request has 32 levels, and takes four to reach the metadata.
const MAX_DEPTH: usize = 28;
/// Where the metadata holds what a later round of a call adds.
const INPUT: &str = "mcp:inputResponses";

pub fn metadata(arguments: Option<&RawValue>, input: Option<&RawValue>) -> Result<Value, String> {
    let mut metadata = match arguments.map(|raw| checked(raw, MAX_DEPTH)).transpose()? {
        Some(Value::Object(members)) => members,
        None => Map::new(),
        Some(_) => return Err("they must be an object".into()),
    };
    if metadata.contains_key(INPUT) {
        return Err(format!("the name `{INPUT}` is reserved"));
    }
    if let Some(input) = input {
        metadata.insert(INPUT.into(), checked(input, MAX_DEPTH - 1)?);
    }
    let metadata = Value::Object(metadata);
    check_limits(&metadata.to_string()).map(|()| metadata)
}

fn checked(raw: &RawValue, depth: usize) -> Result<Value, String> {
    check_limits(raw.get())?;
    value(raw, depth)
}

/// The GEC's own reader refuses repeated names, large objects and integers that it would round.
fn check_limits(text: &str) -> Result<(), String> {
    // An escape takes at most six bytes for one.
    let fits = text.len() <= 8 * MAX_BYTES && {
        let mut canonical = Vec::new();
        Json::parse(text.as_bytes(), &mut canonical).map_err(|error| error.to_string())?;
        canonical.len() <= MAX_BYTES
    };
    fits.then_some(()).ok_or_else(|| format!("they are larger than the limit of {MAX_BYTES} bytes"))
}

/// Built by hand, because `Value`'s own reader gives one member name a meaning.
fn value(raw: &RawValue, depth: usize) -> Result<Value, String> {
    let deeper = || depth.checked_sub(1).ok_or(format!("they nest more than {MAX_DEPTH} deep"));
    let text = raw.get();
    if text.starts_with('{') {
        let (depth, mut members, mut folded) = (deeper()?, Map::new(), HashSet::new());
        for (name, member) in Object::read(raw).ok_or("a name is not Unicode")?.0 {
            check_name(&name)?;
            if !folded.insert(fold(&name)) {
                return Err("two names in one object differ only in case".into());
            }
            members.insert(name, value(member, depth)?);
        }
        return Ok(Value::Object(members));
    }
    if text.starts_with('[') {
        let depth = deeper()?;
        return elements(raw).into_iter().flatten().map(|element| value(element, depth)).collect();
    }
    // Cedar compares whole numbers, so 1000.00000000000000001 must not pass for 1000.
    if let Ok(number) = text.parse::<f64>()
        && number.fract() == 0.0
        && significant_digits(text) != significant_digits(&format!("{number:e}"))
    {
        return Err("a number has more digits than a 64-bit float; send it as a string".into());
    }
    serde_json::from_str(text).map_err(|error| error.to_string())
}

fn significant_digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
}
