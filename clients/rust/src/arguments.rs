//! A call's arguments as an intent's `metadata`. docs/reference/api.md has the rules.

use gec_records::Digest;
use gec_records::argument::{HASHED, INTEGER};
use gec_records::json::Json;
use serde_json::{Value, json};

/// In canonical form. It leaves room for the rest of an intent in an operation's 64 KiB.
const MOST_BYTES: usize = 56_000;
/// A string up to this size is hashed only with the whole of its argument.
const SHORT_BYTES: usize = 1024;
/// A request has 32 levels, and takes four to reach the metadata.
const MOST_LEVELS: usize = 28;
const LARGEST_EXACT: u64 = (1 << 53) - 1;

/// In canonical form, with what stands for wide integers and large values.
pub(crate) fn metadata(arguments: &Value) -> Result<Vec<u8>, String> {
    let mut metadata = arguments.clone();
    keep_integers(&mut metadata)?;
    let mut text = canonical(&metadata)?;
    if text.len() > MOST_BYTES {
        let mut strings = Vec::new();
        long_strings(&mut metadata, &mut strings);
        hash_largest(strings, text.len())?;
        let size = canonical(&metadata)?.len();
        let whole = metadata.as_object_mut().into_iter().flat_map(|all| all.values_mut());
        hash_largest(whole.collect(), size)?;
        text = canonical(&metadata)?;
    }
    match (levels(&metadata) > MOST_LEVELS, text.len() > MOST_BYTES) {
        (true, _) => Err(format!("the arguments nest more than {MOST_LEVELS} deep")),
        (_, true) => Err(format!("the arguments take more than {MOST_BYTES} bytes even as hashes")),
        _ => Ok(text),
    }
}

/// For the enclave of an earlier release, which would take either stand-in for an object.
pub(crate) fn canonical(value: &Value) -> Result<Vec<u8>, String> {
    let mut text = Vec::new();
    Json::parse(value.to_string().as_bytes(), &mut text).map_err(|why| why.to_string())?;
    Ok(text)
}

fn keep_integers(value: &mut Value) -> Result<(), String> {
    match value {
        Value::Number(number) => {
            let size = number.as_u64().or(number.as_i64().map(i64::unsigned_abs));
            if size.is_some_and(|size| size > LARGEST_EXACT) {
                *value = json!({ INTEGER: number.to_string() });
            }
            Ok(())
        }
        Value::Array(elements) => elements.iter_mut().try_for_each(keep_integers),
        // Otherwise a policy would see a number where the tool gets an object.
        Value::Object(members) => {
            match [INTEGER, HASHED].iter().find(|it| members.contains_key(**it)) {
                Some(name) => Err(format!("the name `{name}` is reserved")),
                None => members.values_mut().try_for_each(keep_integers),
            }
        }
        _ => Ok(()),
    }
}

fn long_strings<'v>(value: &'v mut Value, found: &mut Vec<&'v mut Value>) {
    match value {
        Value::String(text) if text.len() > SHORT_BYTES => found.push(value),
        Value::Array(elements) => elements.iter_mut().for_each(|it| long_strings(it, found)),
        Value::Object(members) => members.values_mut().for_each(|it| long_strings(it, found)),
        _ => {}
    }
}

/// Until the metadata, which now takes `size` bytes, fits.
fn hash_largest(values: Vec<&mut Value>, mut size: usize) -> Result<(), String> {
    let written = values.into_iter().map(|value| Ok((canonical(value)?, value)));
    let mut written = written.collect::<Result<Vec<_>, String>>()?;
    written.sort_by_key(|(text, _)| std::cmp::Reverse(text.len()));
    for (text, value) in written {
        if size <= MOST_BYTES {
            break;
        }
        let bytes = value.as_str().map_or(&text[..], str::as_bytes);
        *value = json!({ HASHED: {"hash": Digest::of(bytes).to_string(), "size": bytes.len()} });
        size = size - text.len() + value.to_string().len();
    }
    Ok(())
}

fn levels(value: &Value) -> usize {
    match value {
        Value::Array(elements) => 1 + elements.iter().map(levels).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(levels).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(arguments: Value) -> Value {
        serde_json::from_slice(&metadata(&arguments).unwrap()).unwrap()
    }

    #[test]
    fn only_an_integer_that_a_float_may_round_is_spelt_out() {
        let given = json!({"a": LARGEST_EXACT, "b": [LARGEST_EXACT + 1, i64::MIN], "c": 0.5});
        let wide = json!([{INTEGER: "9007199254740992"}, {INTEGER: "-9223372036854775808"}]);
        assert_eq!(sent(given), json!({"a": LARGEST_EXACT, "b": wide, "c": 0.5}));
        assert!(metadata(&json!({"a": [{INTEGER: "5"}]})).unwrap_err().contains("reserved"));
    }

    #[test]
    fn no_more_is_hashed_than_has_to_be() {
        let (large, small) = ("é".repeat(40_000), "b".repeat(9000));
        let hashed =
            json!({HASHED: {"hash": Digest::of(large.as_bytes()).to_string(), "size": 80_000}});
        assert_eq!(
            sent(json!({"files": [{"path": "a", "text": large}, small]})),
            json!({"files": [{"path": "a", "text": hashed}, small]})
        );
        let rows = sent(json!({"table": "t", "rows": vec![7; 40_000]}));
        assert_eq!((&rows["table"], &rows["rows"][HASHED]["size"]), (&json!("t"), &json!(80_001)));
    }
}
