//! The launch digest: what the secure processor hashes as QEMU and KVM add each page.

use sha2::{Digest, Sha384};

use super::CPU_SIGNATURE;
use crate::firmware::FirmwareError;
use crate::firmware::sev::{Contents, Layout, PAGE, guid};
use crate::image::Parts;
use crate::measurements::sha256;

/// The firmware ends at this address.
const FOUR_GIB: u64 = 1 << 32;
/// KVM adds register state at this address, which no memory has.
const VMSA_ADDRESS: u64 = 0xffff_ffff_f000;

/// PAGE_TYPE of SNP_LAUNCH_UPDATE. The contents of only the first two are hashed.
#[derive(Clone, Copy)]
enum PageType {
    Normal = 1,
    Vmsa = 2,
    Zero = 3,
    Secrets = 5,
    Cpuid = 6,
}

pub(crate) fn launch_digest(parts: &Parts) -> Result<[u8; 48], FirmwareError> {
    let layout = Layout::of(&parts.firmware)?;
    let mut digest = [0; 48];
    // The firmware ABI's PAGE_INFO, in which the permissions of the other VMPLs are zero.
    let mut add = |kind: PageType, address: u64, page: Option<&[u8]>| {
        let contents: [u8; 48] = page.map_or([0; 48], |page| Sha384::digest(page).into());
        let fields = [0x70, 0, kind as u8, 0, 0, 0, 0, 0];
        digest = Sha384::digest([&digest[..], &contents, &fields, &address.to_le_bytes()].concat())
            .into();
    };
    let start = FOUR_GIB - parts.firmware.len() as u64;
    for (address, page) in (start..).step_by(PAGE).zip(parts.firmware.chunks(PAGE)) {
        add(PageType::Normal, address, Some(page));
    }
    let hashes = hashes_page(parts, layout.hashes_offset).ok_or(FirmwareError::NoKernelHashes)?;
    for area in layout.areas {
        for address in (area.address..area.address + area.length).step_by(PAGE) {
            match area.contents {
                Contents::Zero => add(PageType::Zero, address, None),
                Contents::Secrets => add(PageType::Secrets, address, None),
                Contents::Cpuid => add(PageType::Cpuid, address, None),
                Contents::KernelHashes => add(PageType::Normal, address, Some(&hashes)),
            }
        }
    }
    add(PageType::Vmsa, VMSA_ADDRESS, Some(&reset_state()));
    Ok(digest)
}

/// The page of hashes, with the address at which the firmware looks for it.
pub(crate) fn hashes_table(parts: &Parts) -> Result<(u64, [u8; PAGE]), FirmwareError> {
    let layout = Layout::of(&parts.firmware)?;
    let area = layout.areas.iter().find(|area| area.contents == Contents::KernelHashes);
    let page = hashes_page(parts, layout.hashes_offset);
    area.map(|area| area.address).zip(page).ok_or(FirmwareError::NoKernelHashes)
}

/// What `kernel-hashes=on` writes, and the firmware holds the three files against.
fn hashes_page(parts: &Parts, offset: usize) -> Option<[u8; PAGE]> {
    let entry = |id: u128, body: &[u8]| {
        [&guid(id)[..], &(18 + body.len() as u16).to_le_bytes(), body].concat()
    };
    let command_line = [&parts.command_line[..], &[0]].concat();
    let entries = [
        entry(0x97d02dd8_bd20_4c94_aa78_e7714d36ab2a, &sha256(&command_line)),
        entry(0x44baf731_3a2f_4bd7_9af1_41e29169781d, &sha256(&parts.initramfs)),
        entry(0x4de79437_abd2_427f_b835_d5b172d2045b, &sha256(&parts.kernel)),
    ];
    let table = entry(0x9438d606_4f22_4cc9_b479_a793d411fd21, &entries.concat());
    let mut page = [0; PAGE];
    page.get_mut(offset..offset + table.len())?.copy_from_slice(&table);
    Some(page)
}

/// The VMSA of the one processor, as it comes out of reset (AMD64 manual, volume 2, appendix B).
fn reset_state() -> [u8; PAGE] {
    /// The first half of a segment register, whose limit is 64 KiB.
    const fn segment(selector: u64, attributes: u64) -> u64 {
        selector | attributes << 16 | 0xffff << 32
    }
    const DATA: u64 = segment(0, 0x93);
    const FIELDS: [(usize, u64); 24] = [
        (0x000, DATA),                  // ES
        (0x010, segment(0xf000, 0x9b)), // CS
        (0x018, 0xffff_0000),           // CS's base
        (0x020, DATA),                  // SS
        (0x030, DATA),                  // DS
        (0x040, DATA),                  // FS
        (0x050, DATA),                  // GS
        (0x060, segment(0, 0)),         // GDTR
        (0x070, segment(0, 0x82)),      // LDTR
        (0x080, segment(0, 0)),         // IDTR
        (0x090, segment(0, 0x8b)),      // TR
        (0x0d0, 1 << 12),               // EFER.SVME
        (0x148, 1 << 6),                // CR4.MCE
        (0x158, 1 << 4),                // CR0.ET
        (0x160, 0x400),                 // DR7
        (0x168, 0xffff_0ff0),           // DR6
        (0x170, 2),                     // RFLAGS
        (0x178, 0xfff0),                // RIP
        (0x268, 0x0007_0406_0007_0406), // G_PAT
        (0x310, CPU_SIGNATURE),         // RDX
        (0x3b0, 1),                     // SEV_FEATURES: SNP, and nothing else
        (0x3e8, 1),                     // XCR0
        (0x408, 0x1f80),                // MXCSR
        (0x410, 0x37f),                 // The x87 control word
    ];
    let mut page = [0; PAGE];
    for (offset, value) in FIELDS {
        page[offset..][..8].copy_from_slice(&value.to_le_bytes());
    }
    page
}
