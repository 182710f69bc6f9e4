//! Public evidence from other people's machines, found through GEC_VECTORS.

use std::path::PathBuf;

use base64ct::{Base64UrlUnpadded, Encoding};
use gec_attestation::corim::{Corim, CorimError, References, Signer};
use gec_attestation::ear::{Ear, Status};
use gec_attestation::endorsement::{Endorsement, Roots};
use gec_attestation::eventlog::EventLog;
use gec_attestation::inspect::{self, QuoteInput, SnpInput};
use gec_attestation::key::{AttestationKey, QuoteKey};
use gec_attestation::quote::{PcrValues, Quote, VerifiedQuote};
use gec_attestation::snp::{self, Policy, Report, azure};
use gec_attestation::x509::Certificate;
use gec_attestation::{appraise, corim::Reference};
use serde_json::{Value, to_value};

use crate::fixtures::{NOW, boot, flipped};

const JANUARY_2024: u64 = 1_704_067_200;
const SEPTEMBER_2025: u64 = 1_756_684_800;

struct Vectors(PathBuf);

impl Vectors {
    fn find() -> Option<Self> {
        let root = crate::needs::outside("GEC_VECTORS")?;
        Some(Self(root.join("attestation")))
    }

    fn read(&self, path: &str) -> Vec<u8> {
        std::fs::read(self.0.join(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&self.read(path)).unwrap()
    }

    fn quote(&self, name: &str, key: &QuoteKey) -> VerifiedQuote {
        let [message, signature, pcrs] =
            ["msg", "sig", "pcrs"].map(|e| self.read(&format!("tpm/{name}.{e}")));
        let nonce =
            hex::decode(self.json("tpm/expected.json")[name]["nonce"].as_str().unwrap()).unwrap();
        let quote = Quote::parse(&message, &signature, PcrValues::from_file(&pcrs).unwrap());
        quote.unwrap().verify(key, &nonce).unwrap()
    }

    /// Verifies a report with all of AMD's roots beside its chain.
    fn report(&self, name: &str) -> snp::VerifiedReport {
        let report = Report::parse(&self.read(&format!("snp/{name}.report.bin"))).unwrap();
        let chain = [self.read("snp/amd-arks.pem"), self.read(&format!("snp/{name}.certs.pem"))];
        let chain = Certificate::read_all(&chain.concat()).unwrap();
        let policy =
            Policy { allow_debug: true, vmpl: name.ends_with("vlek").into(), ..Policy::default() };
        let verified = report
            .verify(&chain, &snp::Roots::amd(), &policy, report.report_data(), SEPTEMBER_2025)
            .unwrap();
        assert!(
            verified.is_rooted_in_amd()
                && chain[..3].iter().any(|ark| ark.spki_hash() == verified.root())
        );
        verified
    }
}

fn signer(jwk: &Value) -> Signer {
    let [x, y] =
        ["x", "y"].map(|name| Base64UrlUnpadded::decode_vec(jwk[name].as_str().unwrap()).unwrap());
    p256::ecdsa::VerifyingKey::from_sec1_bytes(&[vec![4], x, y].concat()).unwrap().into()
}

/// `text` as editors and shells save it.
fn saved_forms(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        windows.into(),
    ]
}

#[test]
fn every_quote_holds_until_anything_changes() {
    let Some(vectors) = Vectors::find() else { return };
    for (name, expected) in vectors.json("tpm/expected.json").as_object().unwrap() {
        let [ak, message, signature, pcrs] =
            ["ak.pem", "msg", "sig", "pcrs"].map(|e| vectors.read(&format!("tpm/{name}.{e}")));
        let nonce_hex = expected["nonce"].as_str().unwrap();
        let honest = QuoteInput {
            ak: &ak,
            message: &message,
            signature: &signature,
            pcrs: &pcrs,
            nonce_hex,
        };
        let report = to_value(inspect::quote(honest).unwrap()).unwrap();
        for field in ["valid", "sha256", "clock", "reset_count", "restart_count"] {
            assert_eq!(report[field], expected[field], "{name} {field}");
        }
        assert_eq!(PcrValues::from_file(&pcrs).unwrap().to_file().unwrap(), pcrs);

        let code = |input| inspect::quote(input).unwrap().refusal().map(|refusal| refusal.code);
        let changed = [flipped(&message, 20), flipped(&signature, 20), flipped(&pcrs, 150)];
        assert_eq!(code(QuoteInput { nonce_hex: "00", ..honest }), Some("QUOTE_BINDING"));
        assert_eq!(code(QuoteInput { message: &changed[0], ..honest }), Some("QUOTE_SIGNATURE"));
        assert_eq!(code(QuoteInput { signature: &changed[1], ..honest }), Some("QUOTE_SIGNATURE"));
        assert_eq!(code(QuoteInput { pcrs: &changed[2], ..honest }), Some("QUOTE_DIGEST"));
        let unreadable = inspect::quote(QuoteInput { message: &message[..9], ..honest });
        assert_eq!(unreadable.unwrap_err().code(), "QUOTE_MALFORMED");

        let pem = str::from_utf8(&ak).unwrap();
        for (ak, message) in saved_forms(pem).iter().zip(&saved_forms(&hex::encode_upper(&message)))
        {
            assert!(inspect::quote(QuoteInput { ak, message, ..honest }).unwrap().holds());
        }
    }
}

#[test]
fn every_firmware_log_replays() {
    let Some(vectors) = Vectors::find() else { return };
    for name in ["arch-workstation", "gce-cos85", "gce-ubuntu2404-snp", "laptop-locality3"] {
        let expected = vectors.json(&format!("eventlog/{name}.json"));
        let report = inspect::eventlog(&vectors.read(&format!("eventlog/{name}.bin"))).unwrap();
        assert_eq!(report.details.events.len(), expected["events_including_header"]);
        assert_eq!(
            to_value(Vec::from_iter(report.details.banks.0.keys())).unwrap(),
            expected["banks"]
        );
        let report = to_value(report).unwrap();
        assert_eq!(report["sha256"], expected["sha256"], "{name}");
        assert_eq!(report["startup_locality"], expected["startup_locality"]);
    }
}

#[test]
fn a_google_vtpm_is_appraised_from_its_ak_certificate() {
    let Some(vectors) = Vectors::find() else { return };
    let chain = Certificate::read_all(&vectors.read("tpm/gce-cos85.ak-chain.pem")).unwrap();
    let roots = Roots::new(chain[2..].to_vec());
    let key = QuoteKey::from_certificate(&chain[0], &chain[1..2], &roots, NOW).unwrap();
    let public = vectors.json("tpm/expected.json")["gce-cos85"]["ak_tpmt_public"].clone();
    let public = AttestationKey::from_tpm_public(&hex::decode(public.as_str().unwrap()).unwrap());
    assert_eq!(public.unwrap().as_ref(), &key);
    let as_ek = Endorsement::verify(chain[0].der(), &[chain[1].der().to_vec()], &roots, NOW);
    assert_eq!(as_ek.unwrap_err().code(), "CERTIFICATE_PURPOSE");

    // The quote signs PCRs 10 and 17 to 22, of which the log says nothing.
    let quote = vectors.quote("gce-cos85", &key);
    let approved =
        [boot::approve(&[Reference { pcrs: quote.pcrs().clone(), ..Reference::new("cos") }])];
    let log = |name| EventLog::parse(&vectors.read(&format!("eventlog/{name}.bin"))).unwrap();
    assert_eq!(appraise(&quote, &log("gce-cos85"), &approved).unwrap().reference, "cos");
    let foreign = appraise(&quote, &log("arch-workstation"), &approved);
    assert_eq!(foreign.unwrap_err().code(), "EVENT_LOG_MISMATCH");
}

/// No recorded report binds a key of ours, so the binding is as far as one can get.
#[test]
fn amds_roots_in_a_trust_file_vouch_for_genuine_reports_up_to_the_binding() {
    use gec_records::anchors::{AttestationRoot, RootOfTrust, Trust};
    use gec_records::attestation::{Binding, Evidence, KeyOrigin, POSSESSION_CONTEXT, SnpEvidence};
    use gec_records::json::{Encode, Json, List, Omit, Text};
    use gec_records::{Base64, Bytes, Digest, Time, Uuid};

    let Some(vectors) = Vectors::find() else { return };
    let key = gec_records::key::Signer::from_seed(&[1; 32]);
    let binding = Binding {
        nonce: Bytes([0; 32]),
        enclave_nonce: Bytes([0; 32]),
        public_key: key.public(),
        key_origin: KeyOrigin::Generated,
        gec_instance_id: key.id(),
        boot_counter: 0,
        boot_id: Uuid::v7(Time::MIN, [0; 10]),
        cedar_policy_hash: Digest::ZERO,
        policy_version: 1,
        anchors_hash: Digest::ZERO,
        kernel_version: "0",
    }
    .to_json();
    let possession = Bytes(key.sign(&[POSSESSION_CONTEXT, &binding]));
    let bare = Evidence::bare(Json::assume_canonical(&binding).unwrap(), possession);
    for (name, code) in
        [("genoa-v3", "SNP_BINDING"), ("turin-v5", "SNP_BINDING"), ("milan-v2-debug", "SNP_DEBUG")]
    {
        let pem =
            [vectors.read("snp/amd-arks.pem"), vectors.read(&format!("snp/{name}.certs.pem"))];
        let pem = String::from_utf8(pem.concat()).unwrap();
        let roots = [AttestationRoot {
            root_of_trust: RootOfTrust::SevSnp,
            certificates: Text::new(&pem),
            paravisors: Default::default(),
        }];
        let trust = Trust {
            parties: List::EMPTY,
            releases: List::EMPTY,
            witness_threshold: gec_records::json::Omit::NONE,
            version: 1,
            operator_keys: List::new(&[]),
            verifier_keys: List::new(&[]),
            transparency_services: List::new(&[]),
            attestation_roots: List::new(&roots),
            images: List::new(&[]),
            allow_unattested: false,
            gec_instance_ids: List::new(&[]),
        };
        let report = vectors.read(&format!("snp/{name}.report.bin"));
        let snp = SnpEvidence { report: Base64::Plain(&report), certificates: Base64::Plain(&[]) };
        let evidence = Evidence { snp: Omit(Some(snp)), ..bare };
        let refusal =
            gec_attestation::enclave::appraise(&evidence, &trust, Time::from_seconds(NOW));
        assert_eq!(refusal.unwrap_err().code(), code, "{name}");
    }
}

#[test]
fn snp_versions_2_3_and_5_give_their_expected_results() {
    let Some(vectors) = Vectors::find() else { return };
    let expected = vectors.json("snp/expected.json");
    for (name, at_unix, refusal) in [
        ("milan-v2-debug", NOW, Some("SNP_DEBUG")),
        ("milan-v3-azure", NOW, None),
        ("milan-v3-vlek", NOW, Some("CERTIFICATE_EXPIRED")),
        ("milan-v3-vlek", SEPTEMBER_2025, Some("SNP_VMPL")),
        ("genoa-v3", NOW, None),
        ("turin-v5", NOW, None),
    ] {
        let [report, certificates] =
            ["report.bin", "certs.pem"].map(|e| vectors.read(&format!("snp/{name}.{e}")));
        let policy = &Policy::default();
        let input = SnpInput {
            report: &report,
            certificates: &certificates,
            crls: None,
            report_data_hex: None,
            policy,
            at_unix,
        };
        let inspection = inspect::snp(input).unwrap();
        assert_eq!(inspection.refusal().map(|refusal| refusal.code), refusal, "{name}");
        let found = to_value(inspection).unwrap();
        let fields = "version guest_svn policy debug_allowed vmpl signing_key report_data measurement host_data chip_id reported_tcb current_tcb committed_tcb";
        fields
            .split(' ')
            .for_each(|field| assert_eq!(found[field], expected[name][field], "{name} {field}"));
        vectors.report(name);
        if refusal.is_none() {
            let code = |input| inspect::snp(input).unwrap().refusal().unwrap().code;
            let changed = flipped(&report, 0x90);
            assert_eq!(code(SnpInput { report: &changed, ..input }), "SNP_SIGNATURE");
            assert_eq!(code(SnpInput { report_data_hex: Some("00"), ..input }), "SNP_BINDING");
        }
    }
}

#[test]
fn amd_vouches_for_an_azure_quote_through_the_claims() {
    let Some(vectors) = Vectors::find() else { return };
    let (report, claims) =
        (vectors.report("milan-v3-azure"), vectors.read("snp/milan-v3-azure.claims.json"));
    let key = azure::attestation_key(&report, &claims).unwrap();
    assert_eq!(vectors.quote("azure-milan", &key).pcrs().len(), 24);
    assert_eq!(
        azure::attestation_key(&report, &flipped(&claims, 99)).unwrap_err().code(),
        "SNP_BINDING"
    );
}

#[test]
fn every_corim_is_read_and_the_expired_ones_are_refused() {
    let Some(vectors) = Vectors::find() else { return };
    let all = vectors.json("corim/expected.json");
    for (name, expected) in
        all.as_object().unwrap().iter().filter(|(name, _)| name.ends_with(".cbor"))
    {
        let bytes = vectors.read(&format!("corim/{name}"));
        let found = to_value(inspect::corim(&bytes, None, JANUARY_2024).unwrap()).unwrap();
        for field in
            "id signer tags comids reference_triples endorsed_triples attest_key_triples".split(' ')
        {
            assert_eq!(found[field], expected[field], "{name} {field}");
        }
        let corim = Corim::parse(&bytes).unwrap();
        assert_eq!(inspect::corim(&bytes, None, NOW).unwrap().holds(), !corim.is_signed());
        let signers = [signer(&all["signed-es256.cbor"]["signer_jwk"])];
        if corim.is_signed() {
            assert_eq!(corim.check_signature(&signers, JANUARY_2024), Ok(()));
            assert_eq!(
                corim.check_signature(&signers, NOW),
                Err(CorimError::Expired(1_767_139_200))
            );
            let stranger = [signer(&all["ear-2023.jwt"]["verifier_jwk"])];
            assert_eq!(corim.check_signature(&stranger, JANUARY_2024), Err(CorimError::Signature));
        }
        // The signed ones describe Arm devices, which nothing here can appraise.
        let code = if corim.is_signed() { "CORIM_NOT_UNDERSTOOD" } else { "CORIM_UNSIGNED" };
        assert_eq!(References::verify(&bytes, &signers, JANUARY_2024).unwrap_err().code(), code);
    }
}

#[test]
fn foreign_references_are_compared_with_their_evidence() {
    let Some(vectors) = Vectors::find() else { return };
    let parsec =
        Corim::parse(&vectors.read("corim/parsec-tpm.cbor")).unwrap().tpm_references().unwrap();
    let quote = |name| {
        vectors
            .quote(name, &QuoteKey::from_pem(vectors.read(&format!("tpm/{name}.ak.pem"))).unwrap())
    };
    assert_eq!(parsec[0].compare(&quote("parsec-ecdsa"), None), Ok(()));
    assert_eq!(
        parsec[0].compare(&quote("gce-cos85"), None).unwrap_err().code(),
        "REFERENCE_MISMATCH"
    );

    let launch =
        Corim::parse(&vectors.read("corim/sevsnp.cbor")).unwrap().snp_references().unwrap();
    let differences = launch[0].differences(&vectors.report("genoa-v3"));
    let differs = |field| differences.iter().any(|difference| difference.field == field);
    assert_eq!(
        ["Measurement", "Policy", "ReportData", "ChipId"].map(differs),
        [false, false, true, true]
    );
}

#[test]
fn both_forms_of_ear_are_read_and_neither_example_is_relied_on() {
    let Some(vectors) = Vectors::find() else { return };
    let all = vectors.json("corim/expected.json");
    for (name, status, code) in [
        ("ear-draft04.jwt", Status::None, "EAR_NOT_AFFIRMING"),
        ("ear-2023.jwt", Status::Affirming, "EAR_NO_EXPIRY"),
    ] {
        let token = String::from_utf8(vectors.read(&format!("corim/{name}"))).unwrap();
        let ear = Ear::verify(&token, &signer(&all[name]["verifier_jwk"])).unwrap();
        assert_eq!(ear.profile(), all[name]["claims"]["eat_profile"]);
        assert_eq!(
            (ear.statuses()["test"], ear.check_affirming(NOW).unwrap_err().code()),
            (status, code)
        );
        let stranger = signer(&all["signed-es256.cbor"]["signer_jwk"]);
        assert_eq!(Ear::verify(&token, &stranger).unwrap_err().code(), "EAR_SIGNATURE");
    }
}
