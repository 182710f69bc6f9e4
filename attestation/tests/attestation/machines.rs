//! Certificates and evidence that were recorded on other people's chips and in two clouds.

use gec_attestation::enclave::{Error, Genuine, claimed_key, genuine, identify};
use gec_attestation::makers::tpm_maker;
use gec_attestation::x509::{Bundle, Certificate};
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::TpmEvidence;
use gec_records::json::{Json, List, Omit};
use gec_records::{Base64, Digest, Time};
use serde_json::{Value, json};

/// 2026-06-01.
fn at() -> Time {
    Time::from_seconds(1_780_272_000)
}

fn recorded() -> Option<impl Fn(&str) -> Vec<u8>> {
    let root = crate::needs::outside("GEC_VECTORS")?;
    Some(move |path: &str| std::fs::read(root.join("machines").join(path)).unwrap())
}

fn trusting<T>(kind: &str, files: &[&[u8]], work: impl FnOnce(&Trust<'_>) -> T) -> T {
    let pem: String = files.iter().map(|it| Bundle::read(it).unwrap().to_pem().unwrap()).collect();
    let root = json!({"root_of_trust": kind, "certificates": pem});
    let trust = json!({"version": 1, "allow_unattested": false, "attestation_roots": [root]});
    work(&Json::parse(trust.to_string().as_bytes(), &mut Vec::new()).unwrap().decode().unwrap())
}

fn quoted<'a>(message: &'a [u8], signature: &'a [u8], pcrs: &'a [Digest]) -> TpmEvidence<'a> {
    let none = Base64::Plain(&[]);
    TpmEvidence {
        ek_certificate: none,
        ak_public: none,
        ak_certificate: Omit::NONE,
        hcl_report: Omit::NONE,
        quote_message: Base64::Plain(message),
        quote_signature: Base64::Plain(signature),
        pcrs: List::new(pcrs),
        event_log: none,
    }
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn code(outcome: Result<Genuine, Error>) -> &'static str {
    outcome.err().map_or("", |error| error.code())
}

#[test]
fn real_ek_certificates_chain_to_roots_that_are_pinned() {
    let Some(read) = recorded() else { return };
    let intel = ["cnl_epid_post_b1lp_prod2_intermediate", "corporation_tpm_ek_root_cert_signing"];
    let [intermediate, root] = intel.map(|name| read(&format!("ek/intel_{name}.pem")));
    let listed = [&read("ek/roots.pem")[..], &read("ek/intermediates.pem"), &intermediate, &root];
    // The generator of P-256, as a restricted signing key.
    let ak = hex::decode(concat!(
        "0023000b00050072000000100018000b00030010",
        "00206b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296",
        "00204fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5"
    ));
    for (file, maker) in [
        ("dell_nuvoton_ek.pem", "Nuvoton"),
        ("nuc_intel_ek.pem", "Intel"),
        ("keylime-st_ecdsa_sha256.der", "STMicroelectronics"),
        ("keylime-st_sha256_with_rsa.der", "STMicroelectronics"),
    ] {
        let bytes = read(&format!("ek/{file}"));
        let pem = || Certificate::read_all(&bytes).unwrap()[0].der().to_vec();
        let ek = if file.ends_with(".der") { bytes.clone() } else { pem() };
        let found =
            trusting("tpm", &listed, |trust| identify(&ek, ak.as_ref().unwrap(), trust, at()));
        assert_eq!(tpm_maker(found.unwrap().endorsement.root()), Some(maker), "{file}");
    }
}

#[test]
fn azures_quote_holds_from_amds_root_through_microsofts_paravisor() {
    let Some(read) = recorded() else { return };
    let evidence: Value =
        serde_json::from_slice(&read("azure/trustee-evidence-genoa.json")).unwrap();
    let bytes = |value: &Value| serde_json::from_value::<Vec<u8>>(value.clone()).unwrap();
    let (quote, mut report) = (&evidence["quote"], bytes(&evidence["report"]));
    let pcrs = quote["pcrs"].as_array().unwrap().iter();
    let pcrs: Vec<_> = pcrs.map(|pcr| Digest(bytes(pcr).try_into().unwrap())).collect();
    let message = bytes(&quote["message"]);
    let signature = [&[0, 0x14, 0, 0x0b][..], &sized(&bytes(&quote["signature"]))].concat();
    let (arks, ask) = (read("../attestation/snp/amd-arks.pem"), read("azure/genoa-ask.pem"));
    let all = [&arks[..], &ask, evidence["vcek"].as_str().unwrap().as_bytes()];
    let appraise = |report: &[u8], files: &[&[u8]]| {
        let hcl_report = Omit(Some(Base64::Plain(report)));
        let tpm = TpmEvidence { hcl_report, ..quoted(&message, &signature, &pcrs) };
        assert!(claimed_key(&tpm).is_ok());
        trusting("sev-snp", files, |trust| genuine(&tpm, &message[44..92], trust, at()))
    };
    let held = appraise(&report, &all).unwrap();
    assert_eq!((held.root_of_trust(), held.maker()), (RootOfTrust::SevSnp, Some("AMD")));

    let missing = appraise(&report, &all[..2]).err().unwrap().to_string();
    let chip = hex::encode(&report[32 + 0x1a0..][..64]);
    assert!(
        missing.contains(&format!("https://kdsintf.amd.com/vcek/v1/Genoa/{chip}?blSPL=")),
        "{missing}"
    );
    // An older report, with no quote of its own: all holds up to the quote.
    let older = appraise(&read("azure/trustee-hcl-report.bin"), &[&read("azure/trustee-vcek.pem")]);
    assert_eq!(code(older), "QUOTE_SIGNATURE");
    let vm_id = report.windows(8).position(|it| it == b"390CBCF5").unwrap();
    report[vm_id] = b'4';
    assert_eq!(code(appraise(&report, &all)), "SNP_BINDING");
}

#[test]
fn googles_quote_holds_under_its_pinned_root_and_is_never_hardware() {
    let Some(read) = recorded() else { return };
    let evidence: Value = serde_json::from_slice(&read("google/quote.json")).unwrap();
    let bytes = |at: &str| hex::decode(evidence.pointer(at).unwrap().as_str().unwrap()).unwrap();
    let pcrs = (0..24).map(|pcr| Digest(bytes(&format!("/pcrs/sha256/{pcr}")).try_into().unwrap()));
    let (pcrs, message) = (Vec::from_iter(pcrs), bytes("/attestation/tpm/ecc_p256/attest_data"));
    let der = bytes("/attestation/tpm/ecc_p256/signature");
    let (r, s) = p256::ecdsa::Signature::from_der(&der).unwrap().split_bytes();
    let signature = [&[0, 0x18, 0, 0x0b][..], &sized(&r), &sized(&s)].concat();
    let chain = evidence["attestation"]["gcp"]["ak_cert_chain"].as_str().unwrap().as_bytes();
    let chain = Certificate::read_all(chain).unwrap();
    let ak_certificate = Omit(Some(Base64::Plain(chain[0].der())));
    let tpm = TpmEvidence { ak_certificate, ..quoted(&message, &signature, &pcrs) };
    let (listed, nonce) = ([&read("google/root.crt")[..], chain[1].der()], bytes("/nonce"));
    let appraise =
        |kind, nonce: &[u8]| trusting(kind, &listed, |it| genuine(&tpm, nonce, it, at()));
    let held = appraise("provider", &nonce).unwrap();
    assert_eq!((held.root_of_trust(), held.maker()), (RootOfTrust::Provider, Some("Google")));
    assert_eq!(code(appraise("provider", &[0; 32])), "QUOTE_BINDING");
    assert_eq!(code(appraise("tpm", &nonce)), "NO_ATTESTATION_ROOTS");
    assert!(!RootOfTrust::Provider.is_hardware());
}
