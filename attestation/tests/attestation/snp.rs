//! SEV-SNP against a simulated chip, which can sign what no honest one would.

use gec_attestation::corim::{self, References};
use gec_attestation::snp::{
    self, Expected, Field, Policy, Product, Reference, Report, Roots, SigningKey, SnpError, Tcb,
    VerifiedReport,
};
use gec_attestation::x509::Certificate;

use crate::fixtures::boot::{VALIDITY, release_key};
use crate::fixtures::pki::{Chip, MEASUREMENT, REPORT_DATA, TCB};
use crate::fixtures::{NOW, flipped};

fn verify_under(
    chip: &Chip,
    report: &[u8],
    roots: &Roots,
    policy: &Policy,
) -> Result<VerifiedReport, SnpError> {
    let chain = [&*chip.ask.pem, &chip.vcek.pem, &chip.ark.pem].concat();
    let chain = Certificate::read_all(chain.as_bytes()).unwrap();
    Report::parse(report)?.verify(&chain, roots, policy, &REPORT_DATA, NOW)
}

fn roots(chip: &Chip) -> Roots {
    Roots::from_pem(&chip.ark.pem).unwrap()
}

fn verify(
    chip: &Chip,
    edits: &[(usize, &[u8])],
    policy: &Policy,
) -> Result<VerifiedReport, SnpError> {
    verify_under(chip, &chip.report(edits), &roots(chip), policy)
}

#[test]
fn a_simulated_chip_verifies_only_under_its_own_root() {
    let (chip, policy) = (Chip::milan(), Policy::default());
    assert!(!verify(&chip, &[], &policy).unwrap().is_rooted_in_amd());
    for other in [Roots::amd(), roots(&Chip::milan())] {
        let refusal = verify_under(&chip, &chip.report(&[]), &other, &policy).unwrap_err();
        assert_eq!(refusal.code(), "CERTIFICATE_UNTRUSTED");
    }
    let changed = flipped(&chip.report(&[]), 0x90);
    assert_eq!(verify_under(&chip, &changed, &roots(&chip), &policy), Err(SnpError::Signature));
}

#[test]
fn each_signed_fault_is_refused_for_its_own_reason() {
    let chip = Chip::milan();
    for (offset, byte, code) in [
        (0x00, 1, "SNP_UNSUPPORTED"),
        (0x00, 6, "SNP_UNSUPPORTED"),
        (0x0a, 0x0b, "SNP_DEBUG"),
        (0x0a, 0x07, "SNP_MIGRATION_AGENT"),
        (0x30, 2, "SNP_VMPL"),
        (0x34, 2, "SNP_UNSUPPORTED"),
        (0x48, 1 << 2, "SNP_SIGNING_KEY"),
        (0x48, 7 << 2, "SNP_UNSUPPORTED"),
        (0x8f, 0, "SNP_BINDING"),
        (0x186, 25, "SNP_TCB_MISMATCH"),
        (0x189, 0x11, "SNP_PRODUCT"),
        (0x1df, 0, "SNP_CHIP_ID"),
    ] {
        let refusal = verify(&chip, &[(offset, &[byte])], &Policy::default()).unwrap_err();
        assert_eq!(refusal.code(), code, "{offset:#x}");
    }
    // A masked chip id, a reserved byte in use, and what the policy allows.
    let lax =
        Policy { vmpl: 2, allow_debug: true, allow_migration_agent: true, ..Policy::default() };
    verify(&chip, &[(0x1a0, &[0; 64]), (0x290, &[1]), (0x0a, &[0x0f]), (0x30, &[2])], &lax)
        .unwrap();
}

#[test]
fn the_minimum_tcb_applies_to_each_component_and_to_the_launch() {
    let chip = Chip::milan();
    let at_least =
        |product, tcb| Policy { minimum_tcb: [(product, tcb)].into(), ..Policy::default() };
    let exact = Tcb { fmc: None, bootloader: 4, tee: 1, snp: 24, microcode: 100 };
    verify(&chip, &[], &at_least(Product::Milan, exact)).unwrap();
    let zero = Tcb::default();
    for (component, found, tcb) in [
        ("bootloader", 4, Tcb { bootloader: 5, ..zero }),
        ("tee", 1, Tcb { tee: 2, ..zero }),
        ("snp", 24, Tcb { snp: 25, ..zero }),
        ("microcode", 100, Tcb { microcode: 101, ..zero }),
    ] {
        let too_low =
            SnpError::TcbTooLow { stage: "reported", component, minimum: found + 1, found };
        assert_eq!(verify(&chip, &[], &at_least(Product::Milan, tcb)), Err(too_low));
    }
    let launched_early = verify(&chip, &[(0x1f6, &[23])], &at_least(Product::Milan, exact));
    assert!(matches!(launched_early, Err(SnpError::TcbTooLow { stage: "launch", .. })));
    let unlisted = verify(&chip, &[], &at_least(Product::Genoa, zero));
    assert_eq!(unlisted, Err(SnpError::NoMinimumTcb(Product::Milan)));
}

#[test]
fn supplied_crls_are_enforced() {
    let chip = Chip::milan();
    let with = |crl: String| {
        let roots = roots(&chip).with_crls(crl).unwrap();
        verify_under(&chip, &chip.report(&[]), &roots, &Policy::default())
            .map(drop)
            .map_err(|e| e.code())
    };
    assert_eq!(with(chip.ark.crl(&[], 2030)), Ok(()));
    assert_eq!(with(chip.ark.crl(&[&chip.ask], 2030)), Err("CERTIFICATE_REVOKED"));
    assert_eq!(with(chip.ask.crl(&[&chip.vcek], 2030)), Err("CERTIFICATE_REVOKED"));
    assert_eq!(with(chip.ark.crl(&[], 2021)), Err("CRL_STALE"));
    assert_eq!(with(Chip::milan().ark.crl(&[], 2030)), Err("CRL_UNTRUSTED"));
    assert_eq!(with(chip.vcek.crl(&[], 2030)), Err("SNP_REVOCATION_UNCHECKED"));
}

#[test]
fn references_pin_the_measurement_masked_bits_and_minimum_levels() {
    let report = verify(&Chip::milan(), &[], &Policy::default()).unwrap();
    let run = |reference: Reference| {
        let signed =
            corim::sign_snp(std::slice::from_ref(&reference), VALIDITY, &release_key()).unwrap();
        let approved = References::verify(&signed, &[release_key().verifying_key()], NOW).unwrap();
        assert_eq!(approved.snp(), [reference]);
        match snp::appraise(&report, &[approved]) {
            Ok(appraisal) => appraisal.reference,
            Err(SnpError::Mismatch { differences, .. }) => differences[0].field.clone(),
            Err(other) => panic!("{other}"),
        }
    };
    let base = || Reference::new("match", MEASUREMENT);
    assert_eq!(run(base()), "match");
    assert_eq!(run(Reference::new("other", [0; 48])), "Measurement");
    assert_eq!(run(Reference { signing_key: Some(SigningKey::Vcek), ..base() }), "match");
    assert_eq!(run(Reference { signing_key: Some(SigningKey::Vlek), ..base() }), "SigningKey");

    let clear =
        |bit: u32| Expected::Masked { value: vec![0; 8], mask: (1u64 << bit).to_be_bytes().into() };
    assert_eq!(run(base().with_claim(Field::Policy, clear(19))), "match");
    assert_eq!(run(base().with_claim(Field::Policy, clear(16))), "Policy");

    let minimum =
        |tcb| base().with_claim(Field::ReportedTcb, Expected::MinimumSvn(u64::from_le_bytes(tcb)));
    assert_eq!(run(minimum(TCB)), "match");
    // Smaller as one number, but its bootloader is newer.
    assert_eq!(run(minimum([5, 0, 0, 0, 0, 0, 0, 0])), "ReportedTcb");
    assert_eq!(snp::appraise(&report, &[]), Err(SnpError::NoReferences));
}
