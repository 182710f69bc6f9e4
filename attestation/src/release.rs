//! The measurements of a release, worked out for one deployment's anchors.

use gec_records::Digest;
use gec_records::release::Release;

use crate::corim::{ExpectedEvent, Reference};

/// The PCR in which the kernel's EFI stub measures what it was started with.
const LOAD_PCR: u32 = 9;

pub fn command_line(kernel_parameters: &str, anchors_hash: [u8; 32]) -> String {
    format!("{kernel_parameters} gec.anchors={}", hex::encode(anchors_hash))
}

/// OVMF adds to the command line, and the stub measures the result as a UEFI string.
pub fn load_options_digest(command_line: &str) -> [u8; 32] {
    let options = format!("{command_line} initrd=initrd\0");
    Digest::of(&options.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).0
}

pub fn reference(release: &Release<'_>, anchors_hash: Digest) -> Reference {
    let line = command_line(release.kernel_parameters, anchors_hash.0);
    let loaded = vec![
        ExpectedEvent::new("command line", load_options_digest(&line)),
        ExpectedEvent::new("initramfs", release.initramfs.0),
    ];
    // Named here, so that a release which lists no event for one of them matches no boot.
    [0, 2, 4].into_iter().fold(
        Reference::new(release.name.to_string()).with_events(LOAD_PCR, loaded),
        |reference, pcr| {
            let own = release.events.iter().filter(|event| event.pcr == u64::from(pcr));
            let own = own.map(|event| ExpectedEvent::new(event.label, event.digest.0));
            reference.with_events(pcr, own.collect())
        },
    )
}
