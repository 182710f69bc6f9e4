//! TPMs in each of the states in which makers and owners leave them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use gec_records::attestation::{Evidence, TpmEvidence};
use gec_records::json::Json;
use gec_runtime::attester::Attester;
use gec_runtime::tpm::{Equipment, Tpm, TpmError};
use rcgen::KeyUsagePurpose::{KeyAgreement, KeyEncipherment};

use crate::interposer::Interposer;
use crate::snp::host::{Host, now};
use crate::workshop::Workshop;

const RSA_CERTIFICATE: u32 = 0x01c0_0002;
const P256_CERTIFICATE: u32 = 0x01c0_000a;
const EK_ATTRIBUTES: &str = "fixedtpm|fixedparent|sensitivedataorigin|restricted|decrypt";

fn certified(workshop: &Workshop, command: &str) -> Vec<u8> {
    let usage = if command.contains("rsa") { KeyEncipherment } else { KeyAgreement };
    workshop.intermediate.certify(workshop.make_key(command), usage)
}

fn chain(workshop: &Workshop) -> String {
    workshop.root.certificate.pem() + &workshop.intermediate.certificate.pem()
}

/// The real verifier's challenge under these roots, and the TPM's answer to it.
fn challenge(tpm: &mut Tpm, roots: &str) -> Result<(), &'static str> {
    let (mut host, identity) = (Host::new(), tpm.identity().unwrap());
    host.trust_root("emulated", &[roots]);
    let asked = host.verifier.challenge(&identity.ek_certificate, &identity.ak_public, now());
    let asked = asked.map_err(|error| error.code())?;
    // A TPM gives the secret back only if the credential's MAC holds.
    assert_eq!(tpm.activate(&asked.id_object, &asked.encrypted_secret).unwrap().len(), 32);
    Ok(())
}

#[test]
fn a_p256_key_with_its_intermediate_spread_over_nv_needs_only_the_root() {
    let workshop = Workshop::new();
    let padded = [certified(&workshop, "createek -G ecc"), vec![0xff; 90]].concat();
    workshop.store(P256_CERTIFICATE, &padded);
    let root = workshop.root.certificate.pem();
    assert_eq!(challenge(&mut workshop.open(), &root), Err("CERTIFICATE_UNTRUSTED"));
    let (head, tail) = workshop.intermediate.certificate.der().split_at(200);
    workshop.store(0x01c0_0100, head);
    workshop.store(0x01c0_0101, &[tail, &[0; 30]].concat());
    assert_eq!(challenge(&mut workshop.open(), &root), Ok(()));
}

#[test]
fn a_certificate_can_come_from_outside_and_must_be_this_tpms() {
    let (workshop, other) = (Workshop::new(), Workshop::new());
    assert!(matches!(workshop.open().identity(), Err(TpmError::NoEkCertificate)));
    let given = |certificate: Vec<u8>| {
        let mut tpm = workshop.open();
        let ek_certificates =
            &[&certificate, &workshop.intermediate.certificate.der()[..]].concat();
        tpm.equip(Equipment { ek_certificates, ..Equipment::default() }).map(|()| tpm).unwrap()
    };
    for command in ["createek -G rsa", "createek -G ecc"] {
        let mut tpm = given(certified(&workshop, command));
        assert_eq!(challenge(&mut tpm, &workshop.root.certificate.pem()), Ok(()));
    }
    let foreign = given(certified(&other, "createek -G ecc")).identity();
    assert!(matches!(foreign, Err(TpmError::EkNotCertified)));
}

#[test]
fn a_template_a_nonce_or_a_persistent_key_takes_the_place_of_the_default() {
    let workshop = Workshop::new();
    let own = format!("createprimary -C e -G ecc256:aes128cfb -a {EK_ATTRIBUTES}|userwithauth");
    let check = |certificate: Vec<u8>, remedy: &dyn Fn()| {
        workshop.store(P256_CERTIFICATE, &certificate);
        assert!(matches!(workshop.open().identity(), Err(TpmError::EkNotCertified)));
        remedy();
        assert_eq!(challenge(&mut workshop.open(), &chain(&workshop)), Ok(()));
        workshop.run("nvundefine 0x01c0000a");
    };
    check(certified(&workshop, &format!("{own} --template-data template")), &|| {
        workshop.store(P256_CERTIFICATE + 2, &workshop.read("template"))
    });
    // tpm2-tools takes the unique field as a structure of its own: two sizes, each with 128 bytes.
    let unique = [&[32, 0][..], b"a nonce", &[0; 121], &[32, 0], &[0; 128]].concat();
    workshop.write("unique", &unique);
    check(certified(&workshop, &format!("{own} -u unique")), &|| {
        workshop.store(P256_CERTIFICATE + 1, b"a nonce")
    });
    check(certified(&workshop, &format!("{own}|noda")), &|| {
        workshop.run("evictcontrol -c key.ctx 0x81010001")
    });
}

#[test]
fn a_hierarchys_password_is_asked_for_by_name_and_then_used() {
    let workshop = Workshop::new();
    workshop.store(RSA_CERTIFICATE, &certified(&workshop, "createek -G rsa"));
    workshop.run("changeauth -c o owners");
    workshop.run("changeauth -c e endorsers");
    let mut tpm = workshop.open();
    assert!(matches!(tpm.identity(), Err(TpmError::Password("endorsement"))));
    assert!(matches!(tpm.count_boot(), Err(TpmError::Password("owner"))));
    assert!(matches!(tpm.seal(b"secret"), Err(TpmError::Password("owner"))));
    let (owner_password, endorsement_password) = (b"owners", b"endorsers");
    tpm.equip(Equipment { owner_password, endorsement_password, ek_certificates: &[] }).unwrap();
    assert_eq!(challenge(&mut tpm, &chain(&workshop)), Ok(()));
    let (first, sealed) = (tpm.count_boot().unwrap(), tpm.seal(b"secret").unwrap());
    assert_eq!(
        (tpm.count_boot().unwrap(), &tpm.unseal(&sealed).unwrap()[..]),
        (first + 1, &b"secret"[..])
    );
}

/// However slow a chip is to make a key, the time of a challenge is not spent on that.
#[test]
fn no_key_is_made_between_a_challenge_and_its_answer() {
    const CREATE_PRIMARY: u32 = 0x131;
    let (workshop, made) = (Workshop::new(), Arc::new(AtomicUsize::new(0)));
    workshop.store(RSA_CERTIFICATE, &certified(&workshop, "createek -G rsa"));
    let counted = made.clone();
    let bus = Interposer::start(&workshop.server, move |code| {
        counted.fetch_add((code == CREATE_PRIMARY).into(), Ordering::SeqCst);
    });
    let mut tpm = workshop.open_on(&bus.tcti);
    tpm.identity().unwrap();
    assert_eq!(made.load(Ordering::SeqCst), 2);
    assert_eq!(challenge(&mut tpm, &chain(&workshop)), Ok(()));
    let evidence = tpm.complete(Evidence::bare(Json::NULL, gec_records::Bytes([0; 64]))).unwrap();
    let quoted: TpmEvidence<'_> =
        Json::assume_canonical(&evidence).unwrap().get("tpm").unwrap().decode().unwrap();
    assert_eq!((quoted.pcrs.len(), made.load(Ordering::SeqCst)), (14, 2));
}

#[test]
fn a_crl_reaches_the_key_and_a_listed_intermediate() {
    let workshop = Workshop::new();
    workshop.store(P256_CERTIFICATE, &certified(&workshop, "createek -G ecc"));
    let (mut tpm, Workshop { root, intermediate, .. }) = (workshop.open(), &workshop);
    for (crl, outcome) in [
        (intermediate.revoke("Another TPM"), Ok(())),
        (intermediate.revoke("TPM"), Err("CERTIFICATE_REVOKED")),
        (root.revoke("Test intermediate"), Err("CERTIFICATE_REVOKED")),
    ] {
        assert_eq!(challenge(&mut tpm, &(chain(&workshop) + &crl)), outcome);
    }
}
