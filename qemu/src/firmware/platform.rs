//! What OVMF writes into its own PEI volume before it measures that volume.
//!
//! PEI modules run in place. In OVMF 2022.11, PlatformPei has by then filled a global
//! `EFI_HOB_PLATFORM_INFO` (OvmfPkg/Include/Library/PlatformInitLib.h) with what it found out about
//! the machine. The machine is fixed, so those values are known.

use std::collections::BTreeSet;

use crate::machine::{CPUS, PHYSICAL_ADDRESS_BITS};

const Q35_HOST_BRIDGE: u16 = 0x29c0;
const GIB: u64 = 1 << 30;
const ADDRESS_SPACE: u64 = 1 << PHYSICAL_ADDRESS_BITS;

/// The first of two flags of the fw_cfg library, which the linker puts right after the structure.
const FW_CFG_FLAGS_AT: usize = 0x72;

/// The fields that are not zero: offset from `HostBridgeDevId`, width and value.
const FIELDS: [(usize, usize, u64); 15] = [
    (0x00, 2, Q35_HOST_BRIDGE as u64),            // HostBridgeDevId
    (0x14, 8, 64 * GIB),                          // FirstNonAddress
    (0x1c, 1, PHYSICAL_ADDRESS_BITS as u64),      // PhysMemAddressWidth
    (0x1d, 4, 2 * GIB),                           // Uc32Base
    (0x2e, 8, ADDRESS_SPACE - ADDRESS_SPACE / 8), // PcdPciMmio64Base
    (0x36, 8, ADDRESS_SPACE / 8),                 // PcdPciMmio64Size
    (0x3e, 4, 0xc000_0000),                       // PcdPciMmio32Base
    (0x42, 4, 0x3c00_0000),                       // PcdPciMmio32Size
    (0x46, 8, 0x6000),                            // PcdPciIoBase
    (0x4e, 8, 0xa000),                            // PcdPciIoSize
    (0x5e, 4, CPUS as u64),                       // PcdCpuBootLogicalProcessorNumber
    (0x62, 4, CPUS as u64),                       // PcdCpuMaxLogicalProcessorNumber
    (0x66, 4, 64),                                // DefaultMaxCpuNumber
    (FW_CFG_FLAGS_AT, 1, 1),                      // fw_cfg is present
    (FW_CFG_FLAGS_AT + 1, 1, 1),                  // fw_cfg has DMA
];

/// The x86-64 encodings of `cmp word [rip + d], imm16` and `cmp byte [rip + d], imm8`.
const COMPARE_WORD: &[u8] = &[0x66, 0x81, 0x3d];
const COMPARE_BYTE: &[u8] = &[0x80, 0x3d];

/// Fills in the structure as PlatformPei will. `None` if this build's code is not as expected.
pub(super) fn record_machine(pei: &mut [u8]) -> Option<()> {
    // The volume has no symbols, but only `HostBridgeDevId` is compared with the Q35's device id.
    let mut candidates = operands(pei, COMPARE_WORD, &Q35_HOST_BRIDGE.to_le_bytes()).into_iter();
    let (Some(start), None) = (candidates.next(), candidates.next()) else { return None };
    // In a build with other fields, the flags would be tested somewhere else.
    let flags = [start + FW_CFG_FLAGS_AT, start + FW_CFG_FLAGS_AT + 1];
    if !operands(pei, COMPARE_BYTE, &[0]).is_superset(&flags.into()) {
        return None;
    }
    let info = pei.get_mut(start..start + FW_CFG_FLAGS_AT + 2)?;
    if info.iter().any(|&byte| byte != 0) {
        return None;
    }
    for (offset, width, value) in FIELDS {
        info[offset..][..width].copy_from_slice(&value.to_le_bytes()[..width]);
    }
    Some(())
}

/// The offsets in `code` that instructions with this opcode and immediate refer to.
fn operands(code: &[u8], opcode: &[u8], immediate: &[u8]) -> BTreeSet<usize> {
    let length = opcode.len() + 4 + immediate.len();
    let operand = |(at, bytes): (usize, &[u8])| {
        let displacement = bytes.strip_prefix(opcode)?.strip_suffix(immediate)?.try_into().ok()?;
        (at + length).checked_add_signed(i32::from_le_bytes(displacement) as isize)
    };
    code.windows(length).enumerate().filter_map(operand).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const INFO_AT: usize = 0x100;

    fn volume(host_bridge_at: &[usize], flags_at: usize) -> Vec<u8> {
        let mut volume = Vec::new();
        let mut compare = |opcode: &[u8], operand: usize, immediate: &[u8]| {
            let next = volume.len() + opcode.len() + 4 + immediate.len();
            volume.extend([opcode, &(operand - next).to_le_bytes()[..4], immediate].concat());
        };
        for &offset in host_bridge_at {
            compare(COMPARE_WORD, offset, &[0xc0, 0x29]);
        }
        for offset in [flags_at, flags_at + 1] {
            compare(COMPARE_BYTE, offset, &[0]);
        }
        volume.resize(0x200, 0);
        volume
    }

    #[test]
    fn the_structure_is_found_from_the_code_that_reads_it() {
        let mut pei = volume(&[INFO_AT, INFO_AT], INFO_AT + FW_CFG_FLAGS_AT);
        record_machine(&mut pei).unwrap();
        assert_eq!(pei[INFO_AT..][..2], [0xc0, 0x29]);
    }

    #[test]
    fn other_builds_are_refused_rather_than_mispredicted() {
        let flags_at = INFO_AT + FW_CFG_FLAGS_AT;
        let mut occupied = volume(&[INFO_AT], flags_at);
        occupied[INFO_AT + 5] = 1;
        for mut pei in [
            volume(&[], flags_at),
            volume(&[INFO_AT, INFO_AT + 8], flags_at),
            volume(&[INFO_AT], flags_at + 4),
            volume(&[0x1f0], 0x1f0 + FW_CFG_FLAGS_AT),
            occupied,
        ] {
            assert_eq!(record_machine(&mut pei), None);
        }
    }
}
