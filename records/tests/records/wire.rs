use gec_records::Uuid;
use gec_records::outcome::Code;
use gec_records::wire::{
    Answer, Command, FrameError, MAX_FRAME, Reply, VERSION, decode, encode, frame_length,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::fixtures::*;

/// The frame after its length, which is checked.
fn body(message: &impl serde::Serialize) -> Vec<u8> {
    let mut frame = Vec::new();
    encode(message, &mut frame).unwrap();
    let (header, body) = frame.split_first_chunk().unwrap();
    assert_eq!(frame_length(*header), Ok(body.len()));
    body.to_vec()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_command_reads_back_only_when_whole(bytes in vec(any::<u8>(), 0..300), id: [u8; 16], cut: Index) {
        let commands = [
            Command::Tick,
            Command::Request { token: &bytes },
            Command::BeginSar { session_id: Uuid(id) },
            Command::Attest { nonce: [id[0]; 32], id_object: &id, encrypted_secret: &bytes },
        ];
        for command in commands {
            let body = body(&command);
            let (short, long) = (&body[..cut.index(body.len() - 1) + 1], [&body[..], &[0]].concat());
            prop_assert_eq!(decode(&body), Ok(command));
            prop_assert_eq!(decode::<Command<'_>>(short), Err(FrameError::Message));
            prop_assert_eq!(decode::<Command<'_>>(&long), Err(FrameError::Message));
        }
    }

    #[test]
    fn a_reply_reads_back(bytes in vec(any::<u8>(), 0..300), code in select(Code::ALL), detail in text()) {
        for answer in [Answer::Done(&bytes), Answer::Refused { code, detail: &detail }] {
            let reply = Reply { entries: &bytes, answer };
            let body = body(&reply);
            prop_assert_eq!(decode(&body), Ok(reply));
        }
    }

    #[test]
    fn noise_is_refused_or_is_a_command(variant in 0..32u8, rest in vec(0..4u8, 0..8)) {
        match decode::<Command<'_>>(&[&[VERSION, variant], &rest[..]].concat()) {
            Ok(command) => prop_assert_eq!(&body(&command)[2..], rest),
            Err(error) => prop_assert_eq!(error, FrameError::Message),
        }
    }
}

#[test]
fn another_version_is_refused() {
    let mut body = body(&Command::Tick);
    body[0] += 1;
    assert_eq!(decode::<Command<'_>>(&body), Err(FrameError::Version(VERSION + 1)));
}

#[test]
fn the_limits_on_a_frame_are_exact() {
    let length = |length: usize| frame_length(u32::try_from(length).unwrap().to_be_bytes());
    assert_eq!([1, MAX_FRAME].map(length), [1, MAX_FRAME].map(Ok));
    assert_eq!(
        [0, MAX_FRAME + 1].map(length),
        [0, MAX_FRAME + 1].map(|n| Err(FrameError::Length(n)))
    );

    // The version, the variant and four bytes of length come before the token.
    let (token, mut out) = (vec![0; MAX_FRAME - 5], Vec::new());
    assert_eq!(
        encode(&Command::Request { token: &token }, &mut out),
        Err(FrameError::Length(MAX_FRAME + 1))
    );
    assert!(out.is_empty());
    assert_eq!(body(&Command::Request { token: &token[1..] }).len(), MAX_FRAME);
}

/// A host must go on driving an image that was built before it was upgraded.
#[test]
fn the_messages_of_the_first_release_keep_their_numbers() {
    assert_eq!(body(&Command::Tick), [1, 8]);
    assert_eq!(body(&Command::FinishPackage), [1, 24]);
    assert_eq!(body(&Answer::Package { text: &[], statement: &[] }), [1, 6, 0, 0]);
    assert_eq!(body(&Answer::Held(Code::WitnessPending)), [1, 5, 55]);
}
