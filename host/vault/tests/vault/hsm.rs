//! A master key in SoftHSM, with a token of the test's own.

use std::process::Command;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::object::{Attribute, AttributeType, ObjectClass};
use cryptoki::session::UserType;
use gec_vault::{Found, Vault};

use crate::fixtures::*;

const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";
const NAME: &str = "hsm::the_master_key_is_made_in_the_token_and_never_leaves_it";

/// The library reads its configuration's path from the environment, so the test runs in a child.
#[test]
fn the_master_key_is_made_in_the_token_and_never_leaves_it() {
    if std::env::var_os("GEC_TEST_PIN").is_some() {
        return with_a_token();
    }
    let Some(()) =
        crate::needs::found("SoftHSM", std::path::Path::new(MODULE).exists().then_some(()))
    else {
        return;
    };
    let tokens = tempfile::tempdir().unwrap();
    let configuration = tokens.path().join("softhsm2.conf");
    let text = format!("directories.tokendir = {}\n", tokens.path().display());
    std::fs::write(&configuration, text).unwrap();
    let run = |command: &mut Command| {
        let command = command.env("SOFTHSM2_CONF", &configuration).env("GEC_TEST_PIN", "1234");
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:#?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let init = ["--init-token", "--free", "--label", "gec", "--pin", "1234", "--so-pin", "5678"];
    run(Command::new("softhsm2-util").args(init));
    let child = run(Command::new(std::env::current_exe().unwrap()).args(["--exact", NAME]));
    assert!(child.contains("1 passed"));
}

/// What the token says of each secret key: made there, never extractable, and no value.
fn keys_in_token() -> Vec<Vec<Attribute>> {
    let library = Pkcs11::new(MODULE).unwrap();
    let _vault_may_have = library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK));
    let session = library.open_ro_session(library.get_slots_with_initialized_token().unwrap()[0]);
    let session = session.unwrap();
    let _vault_may_have = session.login(UserType::User, Some(&"1234".into()));
    let asked = [AttributeType::Local, AttributeType::NeverExtractable, AttributeType::Value];
    let keys = session.find_objects(&[Attribute::Class(ObjectClass::SECRET_KEY)]).unwrap();
    keys.into_iter().map(|key| session.get_attributes(key, &asked).unwrap()).collect()
}

fn with_a_token() {
    let mut place = Place::new();
    let mut keys = fill(&mut place.open(), 0..3);
    let pin_file = place.root.path().join("pin");
    let by_file = gec_vault::Pkcs11 {
        module: MODULE.into(),
        token: "gec".into(),
        pin_file: Some(pin_file.clone()),
        pin_env: None,
    };
    std::fs::write(&pin_file, "4321\n").unwrap();
    for (settings, why) in [
        (by_file.clone(), "PinIncorrect"),
        (gec_vault::Pkcs11 { token: "other".into(), ..by_file.clone() }, "0 tokens have the label"),
        (gec_vault::Pkcs11 { module: pin_file.clone(), ..by_file.clone() }, "loading"),
        (gec_vault::Pkcs11 { pin_file: None, ..by_file.clone() }, "exactly one of"),
    ] {
        place.config.settings.pkcs11 = Some(settings);
        let error = Vault::open(&place.config, day(0)).err().unwrap().to_string();
        assert!(error.contains(why), "{error}");
    }

    // A key in a file is due as soon as an HSM is configured.
    std::fs::write(&pin_file, "1234\r\n").unwrap();
    place.config.settings.pkcs11 = Some(by_file.clone());
    let mut vault = place.open();
    vault.rotate_if_due(day(0)).unwrap();
    keys.extend(fill(&mut vault, 3..6));
    finish(&mut vault, day(0));
    assert_eq!(place.status(day(0)).provider, "PKCS11");
    let guarded = [Attribute::Local(true), Attribute::NeverExtractable(true)];
    assert_eq!(keys_in_token(), std::slice::from_ref(&guarded));
    vault.rotate(day(1)).unwrap();
    finish(&mut vault, day(1));
    assert_eq!(keys_in_token().len(), 2);
    drop(vault);

    let spoil = "UPDATE slots SET wrapped = zeroblob(60) WHERE wrapped = ?1";
    place.database().execute(spoil, [place.wrapped(&keys[0])]).unwrap();
    let pin_env = Some("GEC_TEST_PIN".into());
    place.config.settings.pkcs11 = Some(gec_vault::Pkcs11 { pin_file: None, pin_env, ..by_file });
    let mut vault = place.open();
    assert!(matches!(vault.find(keys[0].id).unwrap(), Found::Unreadable));
    vault.revoke(day(2), false).unwrap();
    finish(&mut vault, day(2));
    assert_eq!(keys_in_token(), [guarded]);
    let [marker] = &files_in(&place.config.master_dir)[..] else { panic!("a key file is left") };
    assert_eq!(marker.metadata().unwrap().len(), 0);
    drop(vault);

    // A backup has the token's PIN, but not the directory that says what has been erased.
    std::fs::remove_dir_all(&place.config.master_dir).unwrap();
    assert!(matches!(place.open().find(keys[1].id).unwrap(), Found::Unreadable));
    std::fs::write(marker, "").unwrap();
    let vault = place.open();
    assert!(keys[1..].iter().all(|key| opens(&vault, key)));
}
