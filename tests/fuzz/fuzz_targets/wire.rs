//! The frames between the host and the enclave, in both directions.
#![no_main]

use gec_records::wire::{self, Command, MAX_FRAME, Numbering, Reply};

/// What is accepted is written back as a frame that means the same.
macro_rules! round_trip {
    ($message:ty, $frame:expr) => {
        if let Ok(message) = Numbering::default().decode::<$message>($frame) {
            let mut written = Vec::new();
            Numbering::default().encode(&message, &mut written).unwrap();
            let (header, frame) = written.split_first_chunk().unwrap();
            assert_eq!(wire::frame_length(*header), Ok(frame.len()));
            assert_eq!(Numbering::default().decode::<$message>(frame), Ok(message));
        }
    };
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((header, frame)) = data.split_first_chunk() else { return };
    assert!(wire::frame_length(*header).ok().is_none_or(|length| length <= MAX_FRAME));
    round_trip!(Command, frame);
    round_trip!(Reply, frame);
});
