use base64ct::{Base64, Encoding};
use gec_records::buffer::collect;
use gec_records::checkpoint::{Checkpoint, CheckpointError, TreeHead, sign};
use gec_records::{Digest, Time};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::fixtures::*;

const GEC: u8 = 1;
const VERIFIER: u8 = 2;

fn signed(head: TreeHead) -> Vec<u8> {
    collect(|out| sign(signer(0).id(), head, &signer(GEC), out))
}

fn cosigned(note: &[u8], at: Time) -> Vec<u8> {
    collect(|out| Checkpoint::parse(note).unwrap().cosign(&signer(VERIFIER), at, out))
}

fn check(note: &[u8], gec: u8, verifier: u8) -> Result<(TreeHead, Time), CheckpointError> {
    let checkpoint = Checkpoint::parse(note)?;
    checkpoint.verify(&signer(gec).public())?;
    Ok((checkpoint.head, checkpoint.verify_cosignature(&signer(verifier).public())?))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_checkpoint_needs_both_signatures(size: u64, root: [u8; 32], seconds: u32, bit: Index) {
        let (head, at) = (TreeHead { size, root: Digest(root) }, Time::from_seconds(seconds.into()));
        let note = cosigned(&signed(head), at);
        prop_assert_eq!(check(&note, GEC, VERIFIER), Ok((head, at)));
        prop_assert_eq!(check(&signed(head), GEC, VERIFIER), Err(CheckpointError::NotCosigned));
        prop_assert_eq!(check(&note, VERIFIER, VERIFIER), Err(CheckpointError::NotSigned));
        prop_assert_eq!(check(&note, GEC, GEC), Err(CheckpointError::NotCosigned));
        prop_assert!(check(&flip(&note, bit), GEC, VERIFIER).is_err());
    }
}

#[test]
fn a_note_is_laid_out_as_c2sp_describes() {
    let line = |name: &str, kind: u8, seed: u8, time: &[u8], message: &str| {
        let hint = Digest::of_parts(&[name.as_bytes(), &[b'\n', kind], &signer(seed).public().0]);
        let value = [&hint.0[..4], time, &signer(seed).sign(&[message.as_bytes()])].concat();
        format!("\u{2014} {name} {}\n", Base64::encode_string(&value))
    };
    let origin = format!("gec/{}", signer(0).id());
    let body = format!("{origin}\n42\n{}\n", Base64::encode_string(&[0xff; 32]));
    let witnessed = format!("cosignature/v1\ntime 9\n{body}");
    let first = line(&origin, 1, GEC, &[], &body);
    let second = line("kia-verifier", 4, VERIFIER, &9u64.to_be_bytes(), &witnessed);

    let note =
        cosigned(&signed(TreeHead { size: 42, root: Digest([0xff; 32]) }), Time::from_seconds(9));
    assert_eq!(String::from_utf8(note).unwrap(), format!("{body}\n{first}{second}"));
}

#[test]
fn a_body_has_one_spelling() {
    let note = String::from_utf8(signed(TreeHead { size: 42, root: Digest::ZERO })).unwrap();
    assert_eq!(Checkpoint::parse(note.as_bytes()).unwrap().instance, signer(0).id());
    let edits =
        [("\n42\n", "\n042\n"), ("\n42\n", "\n+42\n"), ("\n\n", "\nmore\n\n"), ("gec/", "log/")];
    for (from, to) in edits {
        let edited = note.replacen(from, to, 1);
        assert_eq!(Checkpoint::parse(edited.as_bytes()).err(), Some(CheckpointError::Form));
    }
}
