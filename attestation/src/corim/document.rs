//! Any CoRIM, signed or not and of any profile, read as far as its reference triples.

use corim::cbor::value::Value;
use corim::types::tags::{
    TAG_COMID, TAG_CORIM, TAG_LEGACY_SIGNED, TAG_LEGACY_TOP, TAG_SIGNED_CORIM,
};

use super::envelope::{Envelope, Signer};
use super::fields::{self, Fields, malformed, untagged};
use super::{CorimError, Validity};

/// A parsed manifest. Nothing in it is approved: [`super::References::verify`] does that.
#[derive(Clone, Debug)]
pub struct Corim {
    pub id: String,
    pub profile: Option<String>,
    /// The period in which both the signature and the manifest are valid.
    pub validity: Validity,
    pub tags: usize,
    pub comids: usize,
    pub reference_triples: Vec<Triple>,
    pub endorsed_triples: usize,
    pub attest_key_triples: usize,
    envelope: Option<Envelope>,
    /// The first field outside the reference triples that might change what they mean.
    not_understood: Option<String>,
}

/// An environment and the measurements that it should have.
#[derive(Clone, Debug)]
pub struct Triple {
    pub(crate) environment: Value,
    pub(crate) measurements: Vec<Value>,
}

impl Corim {
    /// Reads the current shape, and the older one that lacks tag 501 and has tag 506 inside its
    /// byte string.
    pub fn parse(bytes: &[u8]) -> Result<Self, CorimError> {
        let outer = fields::decode(bytes)?;
        match untagged(TAG_LEGACY_SIGNED, untagged(TAG_LEGACY_TOP, &outer)) {
            Value::Tag(TAG_SIGNED_CORIM, sign1) => {
                let (envelope, payload) = Envelope::parse(sign1)?;
                Self::from_map(&fields::decode(payload)?, Some(envelope))
            }
            unsigned => Self::from_map(unsigned, None),
        }
    }

    fn from_map(map: &Value, envelope: Option<Envelope>) -> Result<Self, CorimError> {
        const ENTITIES: i128 = 5;
        let mut map = Fields::new("corim-map", untagged(TAG_CORIM, map))?;
        let tags = fields::array("the list of tags", map.require(1)?)?;
        let signed_for = envelope.as_ref().map_or(Validity::ALWAYS, |envelope| envelope.validity);
        map.skip(&[ENTITIES])?;
        let mut corim = Self {
            id: fields::label(map.require(0)?),
            profile: map.take(3)?.map(fields::label),
            validity: fields::validity(map.take(4)?)?.within(signed_for),
            tags: tags.len(),
            comids: 0,
            reference_triples: Vec::new(),
            endorsed_triples: 0,
            attest_key_triples: 0,
            envelope,
            not_understood: map.leftover(),
        };
        for tag in tags {
            match tag {
                Value::Tag(TAG_COMID, comid) => {
                    corim.add_comid(&fields::decode(fields::bytes("a CoMID", comid)?)?)?;
                }
                Value::Bytes(wrapped) => match fields::decode(wrapped)? {
                    Value::Tag(TAG_COMID, comid) => corim.add_comid(&comid)?,
                    _ => corim.note(Some("a tag that is not a CoMID".into())),
                },
                _ => corim.note(Some("a tag that is not a CoMID".into())),
            }
        }
        Ok(corim)
    }

    fn add_comid(&mut self, comid: &Value) -> Result<(), CorimError> {
        const LANGUAGE_IDENTITY_ENTITIES: [i128; 3] = [0, 1, 2];
        let mut comid = Fields::new("concise-mid-tag", comid)?;
        comid.skip(&LANGUAGE_IDENTITY_ENTITIES)?;
        let mut triples = Fields::new("triples-map", comid.require(4)?)?;
        let mut list = |key| {
            triples.take(key)?.map_or(Ok(&[][..]), |list| fields::array("a list of triples", list))
        };
        for triple in list(0)? {
            let [environment, measurements] = fields::array("a reference triple", triple)? else {
                return Err(malformed("a reference triple is not a pair"));
            };
            let measurements = fields::array("a list of measurements", measurements)?.to_vec();
            self.reference_triples.push(Triple { environment: environment.clone(), measurements });
        }
        // These only add claims or trust, so leaving them out grants nothing.
        self.endorsed_triples += list(1)?.len();
        self.attest_key_triples += list(3)?.len();
        self.comids += 1;
        self.note(comid.leftover().or(triples.leftover()));
        Ok(())
    }

    fn note(&mut self, not_understood: Option<String>) {
        self.not_understood = self.not_understood.take().or(not_understood);
    }

    pub(super) fn check_understood(&self) -> Result<(), CorimError> {
        self.not_understood.clone().map_or(Ok(()), |field| Err(CorimError::NotUnderstood(field)))
    }

    pub fn is_signed(&self) -> bool {
        self.envelope.is_some()
    }

    /// The name that the signer gave itself.
    pub fn signer_name(&self) -> Option<&str> {
        self.envelope.as_ref()?.signer_name.as_deref()
    }

    /// Checks the signature, the critical headers and the validity, whatever the profile.
    pub fn check_signature<S>(&self, signers: &[S], at_unix: u64) -> Result<(), CorimError>
    where
        S: Clone + Into<Signer>,
    {
        let envelope = self.envelope.as_ref().ok_or(CorimError::Unsigned)?;
        envelope.check(signers.iter().cloned().map(Into::into))?;
        self.validity.check(at_unix)
    }
}

/// A class-map names what is measured. Evidence makes no such claim, so it only supplies a name.
pub(super) fn class_name(class: &Value) -> Result<String, CorimError> {
    const VENDOR_LAYER_INDEX: [i128; 3] = [1, 3, 4];
    let mut class = Fields::new("class-map", class)?;
    class.skip(&VENDOR_LAYER_INDEX)?;
    let name = match (class.take(2)?, class.take(0)?) {
        (Some(model), _) => fields::text("the model", model)?.to_owned(),
        (None, Some(id)) => fields::label(id),
        (None, None) => return Err(malformed("a class has neither a model nor an id")),
    };
    class.finish().map(|()| name)
}
