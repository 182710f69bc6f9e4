use gec_attestation::key::QuoteKey;
use gec_attestation::x509::{Certificate, Roots};
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, IsCa, KeyUsagePurpose, date_time_ymd,
};

use crate::fixtures::NOW;
use crate::fixtures::pki::Party;

type Adjust = fn(&mut CertificateParams);

/// Verifies root > intermediate > AK, each an honest certificate until it is adjusted.
fn chain(
    adjust_root: Adjust,
    adjust_intermediate: Adjust,
    adjust_ak: Adjust,
) -> Result<(), &'static str> {
    let authority = |name, issuer, adjust: Adjust| {
        Party::new(name, issuer, |params| {
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            adjust(params);
        })
    };
    let root = authority("root", None, adjust_root);
    let intermediate = authority("intermediate", Some(&root), adjust_intermediate);
    let ak = Party::new("ak", Some(&intermediate), |params| {
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        adjust_ak(params);
    });
    let chain = Certificate::read_all((ak.pem + &intermediate.pem).as_bytes()).unwrap();
    let roots = Roots::from_pem(&root.pem).unwrap();
    QuoteKey::from_certificate(&chain[0], &chain[1..], &roots, NOW).map(drop).map_err(|e| e.code())
}

#[test]
fn every_link_of_a_chain_is_checked() {
    let honest: Adjust = |_| {};
    assert_eq!(chain(honest, honest, honest), Ok(()));

    let critical: Adjust = |params| {
        let mut unknown = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
        unknown.set_criticality(true);
        params.custom_extensions.push(unknown);
    };
    let anywhere: [(Adjust, _); 3] = [
        (|params| params.not_after = date_time_ymd(2020, 1, 1), "CERTIFICATE_EXPIRED"),
        (|params| params.not_before = date_time_ymd(2030, 1, 1), "CERTIFICATE_NOT_YET_VALID"),
        (critical, "CERTIFICATE_CRITICAL_EXTENSION"),
    ];
    for (fault, code) in anywhere {
        let outcomes = [
            chain(fault, honest, honest),
            chain(honest, fault, honest),
            chain(honest, honest, fault),
        ];
        assert_eq!(outcomes, [Err(code); 3]);
    }

    let no_authority = Err("CERTIFICATE_NOT_AN_AUTHORITY");
    let last_authority: Adjust = |params| params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    let encrypts: Adjust = |params| params.key_usages = vec![KeyUsagePurpose::KeyEncipherment];
    assert_eq!(chain(honest, last_authority, honest), Ok(()));
    assert_eq!(chain(last_authority, honest, honest), no_authority);
    assert_eq!(chain(honest, |params| params.is_ca = IsCa::ExplicitNoCa, honest), no_authority);
    assert_eq!(chain(honest, encrypts, honest), no_authority);
    assert_eq!(chain(honest, honest, encrypts), Err("CERTIFICATE_PURPOSE"));
}

#[test]
fn nv_padding_is_dropped_but_other_trailing_bytes_are_not() {
    let der = Certificate::read_all(Party::authority("root", None).pem.as_bytes()).unwrap()[0]
        .der()
        .to_vec();
    assert_eq!(Certificate::from_der(&[&der[..], &[0xff; 9]].concat()).unwrap().der(), der);
    assert_eq!(
        Certificate::from_der(&[&der[..], &[1]].concat()).unwrap_err().structure,
        "certificate"
    );
    assert_eq!(Roots::from_pem("").unwrap_err().code(), "CERTIFICATE_MALFORMED");
}
