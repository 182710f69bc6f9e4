use std::fmt;

use corim::cbor::value::Value as Cbor;
use serde_json::{Value as Json, json};

use super::{Inspection, Refusal, Unreadable};
use crate::corim::{Corim, CorimError, Signer, Triple, Validity, label};
use crate::encoding;

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct CorimDetails {
    pub id: String,
    pub profile: Option<String>,
    pub signed: bool,
    /// The name that the signer gave itself.
    pub signer: Option<String>,
    pub not_before: Option<String>,
    pub not_after: Option<String>,
    pub tags: usize,
    pub comids: usize,
    pub reference_triples: usize,
    pub endorsed_triples: usize,
    pub attest_key_triples: usize,
    /// Each reference triple of any profile, with the draft's names for its keys and bytes as hex.
    pub reference_values: Vec<Json>,
    /// Why an appraisal here would refuse these references, if it would.
    pub unusable: Option<String>,
}

/// Lists a CoRIM's reference values. It does not hold outside its validity or, if the public keys
/// of the authorised `signers` are given, unless one of them signed it.
pub fn corim(
    file: &[u8],
    signers: Option<&[u8]>,
    at_unix: u64,
) -> Result<Inspection<CorimDetails>, Unreadable> {
    let corim = Corim::parse(&encoding::binary(file)).map_err(|e| Unreadable::new(e.code(), e))?;
    let signers = signers.map(Signer::read_all).transpose();
    let (outcome, not_checked) =
        match signers.map_err(|e| Unreadable::new("SIGNER_MALFORMED", e))? {
            Some(signers) => (corim.check_signature(&signers, at_unix), vec![]),
            None => (corim.validity.check(at_unix), vec!["who signed it, since no key was given"]),
        };
    let refusal = outcome.err().map(|e| Refusal { code: e.code(), message: e.to_string() });
    let stated = |time, unstated| (time != unstated).then(|| encoding::time(&time));
    let details = CorimDetails {
        id: corim.id.clone(),
        profile: corim.profile.clone(),
        signed: corim.is_signed(),
        signer: corim.signer_name().map(str::to_owned),
        not_before: stated(corim.validity.not_before, Validity::ALWAYS.not_before),
        not_after: stated(corim.validity.not_after, Validity::ALWAYS.not_after),
        tags: corim.tags,
        comids: corim.comids,
        reference_triples: corim.reference_triples.len(),
        endorsed_triples: corim.endorsed_triples,
        attest_key_triples: corim.attest_key_triples,
        reference_values: corim.reference_triples.iter().map(triple).collect(),
        unusable: corim.references().err().as_ref().map(CorimError::to_string),
    };
    Ok(Inspection::new(details, refusal, not_checked))
}

/// The names of a map's integer keys, each with the names for the map below it.
struct Names(&'static [(i128, &'static str, Names)]);

const NONE: Names = Names(&[]);
const CLASS: Names = Names(&[
    (0, "class-id", NONE),
    (1, "vendor", NONE),
    (2, "model", NONE),
    (3, "layer", NONE),
    (4, "index", NONE),
]);
const ENVIRONMENT: Names = Names(&[(0, "class", CLASS), (1, "instance", NONE), (2, "group", NONE)]);
const VALUES: Names = Names(&[
    (0, "version", Names(&[(0, "version", NONE), (1, "version-scheme", NONE)])),
    (1, "svn", NONE),
    (2, "digests", NONE),
    (3, "flags", NONE),
    (4, "raw-value", NONE),
    (11, "name", NONE),
    (13, "cryptokeys", NONE),
    (14, "integrity-registers", NONE),
]);
const MEASUREMENT: Names =
    Names(&[(0, "mkey", NONE), (1, "mval", VALUES), (2, "authorized-by", NONE)]);

fn triple(triple: &Triple) -> Json {
    let measurements: Vec<_> =
        triple.measurements.iter().map(|m| render(m, &MEASUREMENT)).collect();
    json!({"environment": render(&triple.environment, &ENVIRONMENT), "measurements": measurements})
}

/// The decoder has bounded the depth.
fn render(value: &Cbor, names: &Names) -> Json {
    use corim::types::tags::{TAG_BYTES, TAG_MASKED_RAW_VALUE, TAG_MIN_SVN, TAG_SVN};
    match value {
        Cbor::Integer(n) => {
            serde_json::Number::from_i128(*n).map_or(json!(n.to_string()), Json::from)
        }
        Cbor::Bytes(bytes) => json!(hex::encode(bytes)),
        Cbor::Text(text) => json!(text),
        Cbor::Bool(flag) => json!(flag),
        Cbor::Float(number) => json!(number),
        Cbor::Null => Json::Null,
        Cbor::Array(items) => items.iter().map(|item| render(item, &NONE)).collect(),
        Cbor::Tag(TAG_BYTES | TAG_SVN, inner) => render(inner, &NONE),
        Cbor::Tag(TAG_MIN_SVN, inner) => json!({"at-least": render(inner, &NONE)}),
        Cbor::Tag(TAG_MASKED_RAW_VALUE, inner) => json!({"value-and-mask": render(inner, &NONE)}),
        Cbor::Tag(tag, inner) => json!({"tag": tag, "value": render(inner, &NONE)}),
        Cbor::Map(entries) => (entries.iter())
            .map(|(key, value)| match names.0.iter().find(|row| *key == Cbor::Integer(row.0)) {
                Some((_, name, below)) => (name.to_string(), render(value, below)),
                None => (label(key), render(value, &NONE)),
            })
            .collect(),
    }
}

impl fmt::Display for CorimDetails {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "CoRIM {} ({})", self.id, if self.signed { "signed" } else { "not signed" })?;
        for (name, value) in [
            ("profile", &self.profile),
            ("signer", &self.signer),
            ("not before", &self.not_before),
            ("not after", &self.not_after),
        ] {
            value.iter().try_for_each(|value| writeln!(f, "{name:<11} {value}"))?;
        }
        for triple in &self.reference_values {
            writeln!(f, "reference   {}", triple.get("environment").unwrap_or(&Json::Null))?;
            let measurements = triple.get("measurements").and_then(Json::as_array);
            measurements.into_iter().flatten().try_for_each(|one| writeln!(f, "  {one}"))?;
        }
        self.unusable
            .iter()
            .try_for_each(|why| writeln!(f, "Not usable for appraisal here: {why}."))
    }
}
