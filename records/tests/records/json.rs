use gec_records::json::{Encode, Json, JsonError, Kind, MAX_DEPTH, MAX_MEMBERS, Text};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;

use crate::fixtures::*;

/// JSON has one kind of number, and serde_json three.
fn with_floats(value: Value) -> Value {
    match value {
        Value::Number(number) => number.as_f64().into(),
        Value::Array(items) => items.into_iter().map(with_floats).collect(),
        Value::Object(members) => members.into_iter().map(|(k, v)| (k, with_floats(v))).collect(),
        other => other,
    }
}

/// Reads a value through our accessors alone.
fn walk(json: Json<'_>) -> Value {
    match json.kind() {
        Kind::Null => Value::Null,
        Kind::Boolean => json.decode::<bool>().ok().into(),
        Kind::Number => json.as_str().parse::<f64>().ok().into(),
        Kind::String => json.text().map(|text| text.to_string()).into(),
        Kind::Array => json.elements().map(walk).collect(),
        Kind::Object => json.members().map(|(name, v)| (name.to_string(), walk(v))).collect(),
    }
}

fn all_escaped(text: &str) -> String {
    format!("\"{}\"", String::from_iter(text.encode_utf16().map(|unit| format!("\\u{unit:04X}"))))
}

/// Text that is often almost JSON.
fn soup() -> impl Strategy<Value = String> {
    let tokens = r#"{ } [ ] , : " "a" "a": \ \u d83d de00 0 1 - + . e true nul null é"#.split(' ');
    vec(select(tokens.chain([" ", "\n", "\u{b}"]).collect::<Vec<_>>()), 0..8)
        .prop_map(String::from_iter)
}

fn agrees_with_serde(input: &[u8]) {
    match (canonical(input), serde_json::from_slice(input)) {
        (Ok(ours), Ok(theirs)) => assert_eq!(walk(json(&ours)), with_floats(theirs)),
        // serde_json keeps the last of two members, and rounds a long integer.
        (Err(JsonError::Duplicate(_) | JsonError::Number(_)), Ok(_)) | (Err(_), Err(_)) => {}
        differing => panic!("{differing:?}"),
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_canonical_form_keeps_the_value_and_is_a_fixed_point(value in value()) {
        let ours = canonical(value.to_string()).unwrap();
        prop_assert_eq!(&canonical(format!("{value:#}")).unwrap(), &ours);
        prop_assert_eq!(&canonical(&ours).unwrap(), &ours);
        let value = with_floats(value);
        prop_assert_eq!(&with_floats(serde_json::from_str(&ours).unwrap()), &value);
        prop_assert_eq!(walk(json(&ours)), value);
    }

    #[test]
    fn members_sort_by_utf16_from_any_order_and_spelling(
        names in btree_set(text(), 0..12).prop_map(Vec::from_iter).prop_shuffle(),
    ) {
        let object = |names: &[String], spell: fn(&str) -> String| {
            let members = names.iter().map(|name| format!("{0}:[{0}]", spell(name)));
            format!("{{{}}}", members.collect::<Vec<_>>().join(","))
        };
        let mut sorted = names.clone();
        sorted.sort_by_key(|name| name.encode_utf16().collect::<Vec<_>>());
        let expected = object(&sorted, |name| Value::from(name).to_string());
        prop_assert_eq!(canonical(object(&names, all_escaped)).unwrap(), expected);
        for repeated in &names {
            let twice = object(&[&names[..], std::slice::from_ref(repeated)].concat(), all_escaped);
            prop_assert!(matches!(canonical(twice), Err(JsonError::Duplicate(_))));
        }
    }

    #[test]
    fn near_misses_get_the_verdict_that_serde_gives(
        soups in vec(soup(), 32),
        value in value(),
        bits in vec(any::<prop::sample::Index>(), 8),
    ) {
        soups.iter().for_each(|soup| agrees_with_serde(soup.as_bytes()));
        bits.iter().for_each(|bit| agrees_with_serde(&flip(value.to_string().as_bytes(), *bit)));
    }

    #[test]
    fn text_that_is_not_canonical_causes_no_panic(soups in vec(soup(), 32)) {
        for soup in soups {
            walk(json(&soup));
            gec_records::signature::signed_bytes(json(&soup));
        }
    }

    #[test]
    fn a_buffer_that_is_too_small_is_an_error(value in value()) {
        let whole = canonical(value.to_string()).unwrap();
        let mut small = heapless::Vec::<u8, 24>::new();
        let parsed = Json::parse(value.to_string().as_bytes(), &mut small).map(Json::as_str);
        prop_assert_eq!(parsed, if whole.len() <= 24 { Ok(&*whole) } else { Err(JsonError::Size) });
    }

    #[test]
    fn text_is_the_same_whether_built_or_read(plain in text(), limit in 0..8usize) {
        let encoded = String::from_utf8(Text::new(&plain).to_json()).unwrap();
        prop_assert_eq!(&encoded, &Value::from(&*plain).to_string());
        let read = json(&encoded).text().unwrap();
        prop_assert_eq!(read.as_str(), (!encoded.contains('\\')).then_some(&*plain));
        for text in [read, Text::new(&plain)] {
            prop_assert_eq!(&text.to_string(), &plain);
            prop_assert_eq!(text.to_json(), encoded.as_bytes());
            prop_assert_eq!(text.is_blank(), plain.trim().is_empty());
            prop_assert_eq!(text.is_longer_than(limit), plain.chars().count() > limit);
            let shown = format!("{text:?}");
            prop_assert!(!shown.contains(char::is_control));
        }
    }
}

#[test]
fn the_limits_on_depth_and_members_are_exact() {
    for (open, close) in [("[", "]"), ("{\"a\":", "}")] {
        let nested = |depth| format!("{}0{}", open.repeat(depth), close.repeat(depth));
        assert_eq!(canonical(nested(MAX_DEPTH)), Ok(nested(MAX_DEPTH)));
        assert_eq!(canonical(nested(MAX_DEPTH + 1)), Err(JsonError::Depth));
    }
    let object =
        |count| Value::from_iter((0..count).map(|n: usize| (format!("{n:03}"), n))).to_string();
    assert_eq!(canonical(object(MAX_MEMBERS)), Ok(object(MAX_MEMBERS)));
    assert_eq!(canonical(object(MAX_MEMBERS + 1)), Err(JsonError::Members));
}

#[test]
fn numbers_are_spelt_as_ecmascript_does_and_no_integer_is_rounded() {
    let spellings = [
        ("-0", "0"),
        ("1.0", "1"),
        ("1E20", "100000000000000000000"),
        ("1e21", "1e+21"),
        ("0.0000001", "1e-7"),
        ("9007199254740992", "9007199254740992"),
    ];
    for (input, expected) in spellings {
        assert_eq!(canonical(input).as_deref(), Ok(expected));
    }
    for input in ["9007199254740993", "1e309"] {
        assert_eq!(canonical(input), Err(JsonError::Number(0)));
    }
}

#[test]
fn broken_unicode_is_refused() {
    assert_eq!(canonical(r#""\ud83d\ude00""#).as_deref(), Ok("\"\u{1f600}\""));
    for lone in [r#""\ud83d""#, r#""\ude00\ud83d""#, r#""\ud83d\u0041""#] {
        assert_eq!(canonical(lone), Err(JsonError::Syntax(1)));
    }
    assert_eq!(canonical(b"\"\xff\""), Err(JsonError::Encoding));
}
