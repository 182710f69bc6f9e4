//! Puts the originals from an entry's envelopes back in place of its markers.

use std::collections::BTreeMap;

use serde_json::Value;

/// `envelopes` is as `read_personal_data` gives them. A marker stays unless its original is certain.
pub fn restore(record: &mut Value, envelopes: &Value) {
    // By field and kind: the envelope and the value of each original, in the order of their markers.
    let mut found = BTreeMap::<(&str, &str), Vec<(usize, &Value)>>::new();
    for (place, envelope) in envelopes.as_array().into_iter().flatten().enumerate() {
        for original in envelope["originals"].as_array().into_iter().flatten() {
            let key = original["field"].as_str().zip(original["kind"].as_str());
            key.into_iter()
                .for_each(|key| found.entry(key).or_default().push((place, &original["value"])));
        }
    }
    for ((field, kind), originals) in found {
        let Some(slot) = record.pointer_mut(field) else { continue };
        let marker = format!("[REDACTED:{kind}]");
        let pieces: Vec<_> = slot.as_str().unwrap_or_default().split(&marker).collect();
        let is_in_order = originals.iter().all(|(place, _)| *place == originals[0].0);
        *slot = match (&pieces[..], &originals[..]) {
            (["", ""], [(_, whole)]) => (*whole).clone(),
            _ if is_in_order && pieces.len() == originals.len() + 1 => {
                let values =
                    originals.iter().map(|(_, it)| it.as_str().unwrap_or(&marker)).chain([""]);
                pieces
                    .iter()
                    .zip(values)
                    .flat_map(|(piece, value)| [piece, value])
                    .collect::<String>()
                    .into()
            }
            _ => continue,
        };
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_marker_stays_unless_its_original_is_certain() {
        let original = |field, value: Value| json!({"field": field, "kind": "K", "value": value});
        let two = "[REDACTED:K] to [REDACTED:K]";
        let mut record = json!({"n": "[REDACTED:K]", "both": two, "apart": two, "erased": two});
        let first = [
            ("/n", json!(7)),
            ("/both", json!("a")),
            ("/both", json!("b")),
            ("/apart", json!("c")),
            ("/erased", json!("e")),
        ];
        let envelopes = json!([
            {"originals": first.map(|(field, value)| original(field, value))},
            {"originals": [original("/apart", json!("d"))]},
        ]);
        restore(&mut record, &envelopes);
        assert_eq!(record, json!({"n": 7, "both": "a to b", "apart": two, "erased": two}));
    }
}
