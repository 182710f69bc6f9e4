//! What a host can and cannot make the runtime do through its socket.

use std::io::{ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use gec_records::Digest;
use gec_records::attestation::Evidence;
use gec_records::machine::{self, Abilities};
use gec_records::wire::{Command, MAX_FRAME, Numbering};
use gec_runtime::attester::{Attester, Error, Unattested};
use zeroize::Zeroizing;

use crate::snp::host::{anchors, policy, with_state};

/// Counts the one call that writes to a TPM's NV memory.
#[derive(Default)]
struct Counting {
    increments: u64,
    attestations: u64,
}

impl Attester for Counting {
    fn abilities(&self) -> Abilities {
        Abilities { counts_boots: true, ..machine::PROCESS }
    }

    fn count_boot(&mut self) -> Result<u64, Error> {
        self.increments += 1;
        Ok(self.increments)
    }

    fn seal(&mut self, secret: &[u8]) -> Result<Vec<u8>, Error> {
        Unattested.seal(secret)
    }

    fn unseal(&mut self, sealed: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        Unattested.unseal(sealed)
    }

    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error> {
        self.attestations += 1;
        Unattested.complete(evidence)
    }
}

/// A boot, and then `rounds` of attesting, ticking and asking to boot again.
fn frames(rounds: usize) -> Vec<u8> {
    let (anchors, policy) = (&anchors(), policy());
    let boot =
        Command::Boot { anchors, policy: policy.as_bytes(), sealed_key: &[], instance: None };
    let attest = Command::Attest { nonce: [1; 32], id_object: &[], encrypted_secret: &[] };
    let (mut numbering, mut frames) = (Numbering::default(), Vec::new());
    for command in [vec![boot], [attest, Command::Tick, boot].repeat(rounds)].concat() {
        numbering.encode(&command, &mut frames).unwrap();
    }
    frames
}

/// Serves a host that sends `input` and reads nothing. Returns how the socket failed, if it did.
fn serve(input: Vec<u8>, closes: bool) -> (Counting, Option<ErrorKind>) {
    let (host, guest) = UnixStream::pair().unwrap();
    let deadline = Some(Duration::from_millis(200));
    guest.set_read_timeout(deadline).and(guest.set_write_timeout(deadline)).unwrap();
    let served = with_state(move |state| {
        let mut attester = Counting::default();
        let served =
            gec_runtime::serve(&guest, &guest, &mut attester, Digest::of(&anchors()), state);
        let kind = |error| match error {
            Error::Link(error) => error.kind(),
            other => panic!("{other}"),
        };
        (attester, served.err().map(kind))
    });
    // The runtime may hang up first.
    if (&host).write_all(&input).is_ok() && closes {
        host.shutdown(std::net::Shutdown::Write).unwrap();
    }
    served.join().unwrap()
}

#[test]
fn the_counter_rises_once_in_a_boot_whatever_the_host_asks() {
    let (attester, failure) = serve(frames(10), true);
    assert_eq!((attester.increments, attester.attestations, failure), (1, 10, None));
}

#[test]
fn a_host_that_stalls_in_a_frame_or_never_reads_is_cut_off() {
    let stalled = [&frames(1)[..], &(MAX_FRAME as u32).to_be_bytes(), b"\x01"].concat();
    assert_eq!(serve(stalled, false).1, Some(ErrorKind::WouldBlock));
    let (attester, failure) = serve(frames(5000), true);
    assert_eq!(failure, Some(ErrorKind::WouldBlock));
    assert!(attester.attestations < 5000);
}
