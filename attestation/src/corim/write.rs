//! Writes and signs a CoRIM. The same inputs give the same bytes.

use corim::builder::{ComidBuilder, CorimBuilder};
use corim::types::common::{CborTime, ClassIdChoice, TagIdChoice, ValidityMap};
use corim::types::corim::{CorimId, CorimMetaMap, CorimSignerMap, ProfileChoice};
use corim::types::environment::{ClassMap, EnvironmentMap};
use corim::types::measurement::MeasurementMap;
use corim::types::signed::{CoseAlgorithm, SignedCorimBuilder};
use corim::types::triples::ReferenceTriple;
use ed25519_dalek::{Signer, SigningKey};

use super::fields::malformed;
use super::{CorimError, Reference, References, Validity, snp};
use crate::pcr::sha256;

/// Signs TPM references with EdDSA. Fails rather than write what [`References::verify`] refuses.
pub fn sign(
    references: &[Reference],
    validity: Validity,
    key: &SigningKey,
) -> Result<Vec<u8>, CorimError> {
    let triples = references.iter().map(|one| triple(&one.name, None, one.measurements()));
    sign_triples(triples.collect(), None, validity, key)
}

/// Signs SEV-SNP references in the same way.
pub fn sign_snp(
    references: &[crate::snp::Reference],
    validity: Validity,
    key: &SigningKey,
) -> Result<Vec<u8>, CorimError> {
    let triples =
        references.iter().map(|one| triple(&one.name, snp::class_id(one), snp::measurements(one)));
    sign_triples(triples.collect(), Some(snp::PROFILE), validity, key)
}

fn triple(
    name: &str,
    class_id: Option<ClassIdChoice>,
    measurements: Vec<MeasurementMap>,
) -> ReferenceTriple {
    let model = Some(name.to_owned());
    // The draft allows a model only beside a vendor.
    let vendor = Some("gec".to_owned());
    let class = ClassMap { class_id, vendor, model, layer: None, index: None };
    let environment = EnvironmentMap { class: Some(class), instance: None, group: None };
    ReferenceTriple::new(environment, measurements)
}

fn sign_triples(
    triples: Vec<ReferenceTriple>,
    profile: Option<&str>,
    validity: Validity,
    key: &SigningKey,
) -> Result<Vec<u8>, CorimError> {
    if triples.is_empty() {
        return Err(CorimError::Empty);
    }
    let validity = validity.within(Validity::ALWAYS);
    let not_before = i64::try_from(validity.not_before).map_err(malformed)?;
    let not_after = i64::try_from(validity.not_after).map_err(malformed)?;

    let id = hex::encode(sha256(&corim::cbor::encode(&triples).map_err(malformed)?));
    let comid = ComidBuilder::new(TagIdChoice::Text(id.clone()));
    let comid = triples.into_iter().fold(comid, ComidBuilder::add_reference_triple);
    let mut manifest = CorimBuilder::new(CorimId::Text(id));
    if let Some(profile) = profile {
        manifest = manifest.set_profile(ProfileChoice::Uri(profile.to_owned()));
    }
    let payload = comid
        .build()
        .and_then(|comid| manifest.add_comid_tag(comid))
        .and_then(|manifest| manifest.set_validity(Some(not_before), not_after))
        .and_then(CorimBuilder::build_bytes)
        .map_err(malformed)?;

    let key_id = sha256(key.verifying_key().as_bytes());
    let meta = CorimMetaMap {
        signer: CorimSignerMap { signer_name: hex::encode(key_id), signer_uri: None },
        signature_validity: Some(ValidityMap {
            not_before: Some(CborTime(not_before)),
            not_after: CborTime(not_after),
        }),
    };
    let mut envelope = SignedCorimBuilder::new(CoseAlgorithm::EdDsa, payload)
        .set_corim_meta(meta)
        .kid(key_id.to_vec());
    let signature = key.sign(&envelope.to_be_signed(&[]).map_err(malformed)?);
    let signed = envelope.build_with_signature(signature.to_bytes().to_vec()).map_err(malformed)?;
    References::verify(&signed, &[key.verifying_key()], validity.not_before)?;
    Ok(signed)
}
