//! The TPM operations, against a swtpm that each test starts.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::time::SystemTime;

use gec_attestation::credential;
use gec_attestation::endorsement::{Endorsement, Roots};
use gec_attestation::key::AttestationKey;
use gec_attestation::x509::Certificate;
use gec_qemu::{SoftwareTpm, TpmServer};
use gec_runtime::tpm::{BOOT_COUNTER_INDEX, MAX_SECRET_LEN, SEALED_PCRS, Tpm, TpmError};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::interposer::Interposer;

const SECRET: &[u8] = b"the signing key";

struct Machine {
    chip: SoftwareTpm,
    dir: TempDir,
}

struct Boot {
    // Dropped first, so that the TPM gets no chance to tidy up or shut down.
    server: TpmServer,
    tpm: Tpm,
}

impl Machine {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let chip = SoftwareTpm::manufacture(&dir.path().join("tpm"), &dir.path().join("ca"));
        Self { chip: chip.unwrap(), dir }
    }

    fn boot(&self) -> Boot {
        let server = self.chip.serve().unwrap();
        Boot { tpm: Tpm::open_on(&server.tcti(), Vec::new()).unwrap(), server }
    }
}

/// Runs a command of tpm2-tools, as the host could.
fn tool(server: &TpmServer, command: &str) -> String {
    let mut tpm2 = Command::new("tpm2");
    let output =
        tpm2.args(command.split(' ')).env("TPM2TOOLS_TCTI", server.tcti()).output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn extend(server: &TpmServer, pcr: u8) {
    tool(server, &format!("pcrextend {pcr}:sha256={}", "01".repeat(32)));
}

fn assert_no_more_than_the_ak_is_loaded(server: &TpmServer) {
    assert!(tool(server, "getcap handles-transient").lines().count() <= 1);
    assert_eq!(tool(server, "getcap handles-loaded-session"), "");
}

#[test]
fn hard_kills_lose_nothing_and_never_count_towards_a_lockout() {
    let machine = Machine::new();
    let mut boot = machine.boot();
    let (identity, sealed) = (boot.tpm.identity().unwrap(), boot.tpm.seal(SECRET).unwrap());
    let first = boot.tpm.count_boot().unwrap();
    for kills in 1..=10 {
        drop(boot);
        boot = machine.boot();
        assert_eq!(boot.tpm.count_boot().unwrap(), first + kills);
        assert_eq!(boot.tpm.identity().unwrap(), identity);
        assert_eq!(*boot.tpm.unseal(&sealed).unwrap(), SECRET);
        boot.tpm.quote(&[0; 32]).unwrap();
    }
    let properties = tool(&boot.server, "getcap properties-variable");
    assert!(properties.contains("TPM2_PT_LOCKOUT_COUNTER: 0x0\n"), "{properties}");
    assert_no_more_than_the_ak_is_loaded(&boot.server);
}

#[test]
fn a_secret_does_not_unseal_under_other_code_or_on_another_tpm() {
    let machine = Machine::new();
    let sealed = machine.boot().tpm.seal(SECRET).unwrap();
    for pcr in SEALED_PCRS {
        let mut boot = machine.boot();
        extend(&boot.server, 1);
        assert_eq!(*boot.tpm.unseal(&sealed).unwrap(), SECRET);
        extend(&boot.server, pcr);
        assert!(matches!(boot.tpm.unseal(&sealed), Err(TpmError::SealedElsewhere)));
        assert_no_more_than_the_ak_is_loaded(&boot.server);
    }
    let other = Machine::new();
    assert!(matches!(other.boot().tpm.unseal(&sealed), Err(TpmError::SealedElsewhere)));
}

#[test]
fn a_host_can_seal_a_secret_for_a_boot_to_come() {
    let machine = Machine::new();
    let mut boot = machine.boot();
    let mut pcrs: BTreeMap<_, _> = SEALED_PCRS.map(|pcr| (pcr, [0; 32])).into();
    pcrs.insert(9, Sha256::digest([[0; 32], [1; 32]].concat()).into());
    let sealed = boot.tpm.seal_to(SECRET, &pcrs).unwrap();
    assert!(matches!(boot.tpm.unseal(&sealed), Err(TpmError::SealedElsewhere)));
    extend(&boot.server, 9);
    assert_eq!(*boot.tpm.unseal(&sealed).unwrap(), SECRET);
    pcrs.remove(&4);
    assert!(matches!(boot.tpm.seal_to(SECRET, &pcrs), Err(TpmError::MissingPcr(4))));
}

#[test]
fn every_changed_byte_and_truncation_of_a_sealed_secret_is_refused() {
    let machine = Machine::new();
    let mut boot = machine.boot();
    for length in [0, MAX_SECRET_LEN + 1] {
        assert!(matches!(boot.tpm.seal(&vec![7; length]), Err(TpmError::SecretLength(_))));
    }
    let sealed = boot.tpm.seal(&[7; MAX_SECRET_LEN]).unwrap();
    for position in 0..sealed.len() {
        let mut changed = sealed.clone();
        changed[position] ^= 1;
        for damaged in [&changed, &sealed[..position]] {
            let error = boot.tpm.unseal(damaged).unwrap_err();
            let refused = matches!(error, TpmError::MalformedSealed | TpmError::SealedElsewhere);
            assert!(refused, "byte {position} of {}: {error}", damaged.len());
        }
    }
    assert_eq!(*boot.tpm.unseal(&sealed).unwrap(), [7; MAX_SECRET_LEN]);
}

#[test]
fn the_counter_cannot_be_set_back_or_replaced_by_plain_memory() {
    let machine = Machine::new();
    let mut boot = machine.boot();
    boot.tpm.count_boot().unwrap();
    let before = boot.tpm.count_boot().unwrap();
    let undefine = format!("nvundefine {BOOT_COUNTER_INDEX:#x}");
    for attributes in ["", "|nt=counter|orderly"] {
        tool(&boot.server, &undefine);
        let define = format!("nvdefine {BOOT_COUNTER_INDEX:#x} -s 8 -a authread|authwrite|no_da");
        tool(&boot.server, &(define + attributes));
        assert!(matches!(boot.tpm.count_boot(), Err(TpmError::NotACounter)));
    }
    tool(&boot.server, &undefine);
    assert!(boot.tpm.count_boot().unwrap() > before);
}

#[test]
fn only_the_certified_tpm_activates_a_credential() {
    let machine = Machine::new();
    let mut boot = machine.boot();
    let identity = boot.tpm.identity().unwrap();
    let roots = Roots::from_pem(&machine.chip.root_pem).unwrap();
    let issuer = Certificate::read_all(machine.chip.intermediate_pem.as_bytes()).unwrap();
    let intermediates = [issuer[0].der().to_vec()];
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let ek = Endorsement::verify(&identity.ek_certificate, &intermediates, &roots, now);
    let ak = AttestationKey::from_tpm_public(&identity.ak_public).unwrap();
    let made = credential::make(&ek.unwrap(), &ak, &[5; 32], &[6; 32]).unwrap();

    let altered = boot.tpm.activate(&made.id_object[1..], &made.encrypted_secret);
    assert!(matches!(altered, Err(TpmError::Credential(_))));
    assert_eq!(boot.tpm.activate(&made.id_object, &made.encrypted_secret).unwrap(), [5; 32]);
    assert_no_more_than_the_ak_is_loaded(&boot.server);

    let other = Machine::new();
    let foreign = other.boot().tpm.activate(&made.id_object, &made.encrypted_secret);
    assert!(matches!(foreign, Err(TpmError::Credential(_))));
}

#[test]
fn tpm2_checkquote_accepts_a_quote_for_its_own_nonce_only() {
    let machine = Machine::new();
    let mut boot = machine.boot();
    let quote = boot.tpm.quote(&[0xaa; 32]).unwrap();
    let ak = AttestationKey::from_tpm_public(&boot.tpm.identity().unwrap().ak_public).unwrap();
    let dir = machine.dir.path();
    fs::write(dir.join("ak.pem"), ak.to_pem()).unwrap();
    fs::write(dir.join("message"), quote.message).unwrap();
    fs::write(dir.join("signature"), quote.signature).unwrap();
    let accepts = |nonce_byte: &str| {
        let arguments = format!("-u ak.pem -m message -s signature -q {}", nonce_byte.repeat(32));
        let mut check = Command::new("tpm2_checkquote");
        check.args(arguments.split(' ')).current_dir(dir).output().unwrap().status.success()
    };
    assert!(accepts("aa"));
    assert!(!accepts("ab"));
}

#[test]
fn thousands_of_quotes_leak_nothing() {
    let machine = Machine::new();
    let mut boot = machine.boot();
    for _ in 0..2000 {
        boot.tpm.quote(&[0; 32]).unwrap();
    }
    assert_no_more_than_the_ak_is_loaded(&boot.server);
}

#[test]
fn pcrs_that_move_in_mid_operation_are_retried_but_not_for_ever() {
    const QUOTE: u32 = 0x158;
    const UNSEAL: u32 = 0x15e;

    let machine = Machine::new();
    let server = Arc::new(machine.chip.serve().unwrap());
    let disturbed = |command, mut times: u32| {
        let meddler = Arc::downgrade(&server);
        let bus = Interposer::start(&server, move |code| {
            if code == command && times > 0 {
                times -= 1;
                extend(&meddler.upgrade().unwrap(), 8);
            }
        });
        Tpm::open_on(&bus.tcti, Vec::new()).unwrap()
    };
    let quote = disturbed(QUOTE, 2).quote(&[0; 32]).unwrap();
    assert_eq!(quote.pcrs.len(), 10);
    assert!(quote.message.ends_with(&Sha256::digest(quote.pcrs.as_flattened())));
    assert!(matches!(disturbed(QUOTE, 100).quote(&[0; 32]), Err(TpmError::PcrsUnstable)));

    let sealed = disturbed(UNSEAL, 0).seal(SECRET).unwrap();
    assert_eq!(*disturbed(UNSEAL, 2).unseal(&sealed).unwrap(), SECRET);
    assert!(matches!(disturbed(UNSEAL, 100).unseal(&sealed), Err(TpmError::PcrsUnstable)));
}

#[test]
fn a_secret_never_crosses_the_bus_in_the_clear() {
    let machine = Machine::new();
    let server = machine.chip.serve().unwrap();
    let bus = Interposer::start(&server, |_| ());
    let mut tpm = Tpm::open_on(&bus.tcti, Vec::new()).unwrap();
    let sealed = tpm.seal(SECRET).unwrap();
    assert_eq!(*tpm.unseal(&sealed).unwrap(), SECRET);
    tpm.quote(&[0xaa; 32]).unwrap();
    assert!(bus.saw(&[0xaa; 32]));
    assert!(!bus.saw(SECRET));
}
