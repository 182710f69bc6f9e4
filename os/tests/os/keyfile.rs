use std::fs;
use std::os::unix::fs::PermissionsExt;

use gec_os::file::FileError;
use gec_os::keyfile::{self, KeyError, PublicKeyError, parse_public, public_pem};
use gec_records::buffer::collect;
use gec_records::json::Encode;
use gec_records::key::{PublicKey, Signer};
use tempfile::tempdir;

use crate::assert_refused;

#[test]
fn a_key_is_private_loads_again_and_is_never_replaced() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("key.pem");
    let made = keyfile::create(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_refused!(keyfile::create(&path), KeyError::File(FileError::Exists { .. }));
    assert_eq!(keyfile::load(&path).unwrap().id(), made.id());
    assert_ne!(keyfile::create(directory.path().join("other.pem")).unwrap().id(), made.id());
}

#[test]
fn python_derives_the_same_public_key() {
    let directory = tempdir().unwrap();
    let made = keyfile::create(directory.path().join("key.pem")).unwrap();
    let script = "
from cryptography.hazmat.primitives.serialization import *
key = load_pem_private_key(open('key.pem', 'rb').read(), None).public_key()
print(key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode(), end='')";
    let Some(printed) = crate::python(script, directory.path(), &[]) else { return };
    assert_eq!(printed, public_pem(&PublicKey::Ed25519(made.public())));
}

#[test]
fn a_public_key_is_read_in_every_form() {
    let edwards = PublicKey::Ed25519(Signer::from_seed(&[1; 32]).public());
    for key in [edwards, PublicKey::P256([[2; 32]; 2]), PublicKey::P384([[3; 16]; 6])] {
        let windows = public_pem(&key).replace('\n', "\r\n");
        let windows = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let der = collect(|out| key.write_spki(out));
        for form in [public_pem(&key).into_bytes(), windows, der, key.to_json()] {
            assert_eq!(parse_public(form), Ok(key));
        }
    }
}

#[test]
fn the_wrong_kind_of_key_is_refused() {
    let directory = tempdir().unwrap();
    let (private, public) = (directory.path().join("key.pem"), directory.path().join("key.pub"));
    let key = PublicKey::Ed25519(keyfile::create(&private).unwrap().public());
    fs::write(&public, public_pem(&key)).unwrap();
    assert_eq!(keyfile::load_public(&public).unwrap(), key);

    assert_refused!(keyfile::load(&public), KeyError::Private { .. });
    let label = PublicKeyError::Label("PRIVATE KEY".into());
    assert_refused!(keyfile::load_public(&private), KeyError::Public { cause, .. } if cause == label);
    assert_eq!(parse_public("hello"), Err(PublicKeyError::Form));
    assert_refused!(parse_public(r#"{"kty":"RSA"}"#), PublicKeyError::Jwk(_));
    let unknown = "-----BEGIN PUBLIC KEY-----\nMAA=\n-----END PUBLIC KEY-----\n";
    assert_eq!(parse_public(unknown), Err(PublicKeyError::Algorithm));
}
