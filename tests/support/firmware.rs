//! For the tests of several crates: a stand-in for the firmware of SEV-SNP.

use std::fs;
use std::path::{Path, PathBuf};

/// Debian 12's OVMF, with its last area made over to kernel hashes as the AmdSev build has one.
/// It would not check them, but it is measured in the same way.
pub fn with_hashes(dir: &Path) -> PathBuf {
    let mut firmware = fs::read("/usr/share/ovmf/OVMF.fd").unwrap();
    let last = |bytes: &[u8]| firmware.windows(bytes.len()).rposition(|found| found == bytes);
    let (metadata, entry) = (last(b"ASEV").unwrap(), last(b"\x1f\x37\x55\x72\x3b\x3a").unwrap());
    let area = metadata + 16 + 12 * usize::from(firmware[metadata + 12] - 1);
    let words = [(area, 0x81_0000), (area + 4, 0x1000), (area + 8, 0x10), (entry - 10, 0x81_0c00)];
    for (at, word) in words {
        firmware[at..][..4].copy_from_slice(&u32::to_le_bytes(word));
    }
    fs::write(dir.join("ovmf.fd"), firmware).unwrap();
    dir.join("ovmf.fd")
}
