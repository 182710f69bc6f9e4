//! The crate against a TPM that it did not simulate.

use gec_attestation::credential;
use gec_attestation::endorsement::EndorsementError;
use gec_attestation::key::QuoteKey;
use gec_attestation::quote::{PcrValues, Quote, QuoteError};
use gec_attestation::{HashAlgorithm, x509::ChainError};

use crate::fixtures::swtpm::Swtpm;
use crate::fixtures::{flipped, sha256};

const P256: &str = "-G ecc -g sha256 -s ecdsa";

#[test]
fn only_the_tpm_with_both_keys_recovers_the_secret() {
    let (tpm, foreign) = (Swtpm::start(), Swtpm::start());
    let ek = tpm.endorsement("ek-rsa2048.crt", &tpm.roots()).unwrap();
    tpm.run("readpublic -c ek.ctx -f der -o ek.der");
    assert_eq!(ek.id(), sha256(tpm.read("ek.der")));
    let ak = tpm.create_ak("ak", P256);
    assert_eq!(ak.name(), tpm.read("ak.name"));

    let secret = [0x5e; 32];
    let honest = credential::make(&ek, &ak, &secret, &[1; 32]).unwrap();
    assert_eq!(tpm.activate("ak", &honest), Some(secret.to_vec()));
    assert_ne!(honest, credential::make(&ek, &ak, &secret, &[2; 32]).unwrap());

    // A genuine EK certificate, presented with the AK of another TPM, helps neither TPM.
    let foreign_ak = foreign.create_ak("ak", P256);
    let mixed = credential::make(&ek, &foreign_ak, &secret, &[3; 32]).unwrap();
    assert_eq!(tpm.activate("ak", &mixed), None);
    assert_eq!(foreign.activate("ak", &mixed), None);

    // Both CAs have the same names, so only the signature tells them apart.
    let refusal = foreign.endorsement("ek-rsa2048.crt", &tpm.roots()).unwrap_err();
    assert!(matches!(refusal, EndorsementError::Chain(ChainError::Untrusted { .. })), "{refusal}");
    assert_ne!(foreign.endorsement("ek-rsa2048.crt", &foreign.roots()).unwrap().id(), ek.id());
    let refusal = tpm.endorsement("ek-secp384r1.crt", &tpm.roots()).unwrap_err();
    assert_eq!(refusal, EndorsementError::UnsupportedKey);
}

#[test]
fn every_scheme_and_selection_verifies() {
    let tpm = Swtpm::start();
    tpm.run(&format!("pcrextend 9:sha256={}", hex::encode([9; 32])));
    for (kind, signing, selection) in [
        (P256, "-g sha256", "sha256:0,1,2,3,4,5,6,7,8,9"),
        ("-G ecc384 -g sha384 -s ecdsa", "-g sha384", "sha256:9"),
        ("-G rsa -g sha256 -s rsassa", "-g sha256", "sha384:1,17+sha256:0,9,23"),
        ("-G rsa -g sha256 -s rsapss", "-g sha256 --scheme rsapss", "sha256:all"),
    ] {
        let ak = tpm.create_ak("ak", kind);
        tpm.run(&format!("quote -c ak.ctx -l {selection} -q 0102 {signing} -m msg -s sig -o pcrs"));
        let (message, signature) = (tpm.read("msg"), tpm.read("sig"));
        let values = PcrValues::from_file(&tpm.read("pcrs")).unwrap();
        let quote = Quote::parse(&message, &signature, values.clone()).unwrap();
        let verified = quote.verify(&ak, &[1, 2]).unwrap();
        assert_eq!(verified.pcrs()[&9], HashAlgorithm::Sha256.extend(&[0; 32], &[9; 32]));
        quote.verify(&QuoteKey::from_pem(ak.to_pem()).unwrap(), &[1, 2]).unwrap();

        let forged = Quote::parse(&message, &flipped(&signature, 20), values).unwrap();
        assert_eq!(forged.verify(&ak, &[1, 2]), Err(QuoteError::Signature), "{kind}");

        // tpm2_checkquote 5.4 cannot check PSS.
        if !kind.ends_with("rsapss") {
            tpm.write("ak.pem", ak.to_pem().as_bytes());
            tpm.write("ours", &verified.values().to_file().unwrap());
            tpm.run(&format!("checkquote -u ak.pem -m msg -s sig -f ours {signing} -q 0102"));
        }
    }
}
