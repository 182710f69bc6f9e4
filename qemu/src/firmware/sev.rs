//! What OVMF tells a hypervisor about launching it under SEV-SNP (OvmfPkg/ResetVector).

use super::FirmwareError;

pub(crate) const PAGE: usize = 4096;
/// The table ends this far before the end of the file, where the reset vector is.
const RESET_VECTOR_LEN: usize = 32;
/// OVMF's areas come to a few hundred KiB. This bounds the work that a file can ask for.
const MAX_AREA_BYTES: u64 = 16 << 20;

const TABLE: [u8; 16] = guid(0x96b582de_1fb2_45f7_baea_a366c55a082d);
const HASHES_ADDRESS: [u8; 16] = guid(0x7255371f_3a3b_4b04_927b_1da6efa8d454);
const METADATA_OFFSET: [u8; 16] = guid(0xdc886566_984a_4798_a75e_5585a7bf67cc);

/// As UEFI stores it, with the first three fields little-endian.
pub(crate) const fn guid(value: u128) -> [u8; 16] {
    let [a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p] = value.to_be_bytes();
    [d, c, b, a, f, e, h, g, i, j, k, l, m, n, o, p]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contents {
    Zero,
    Secrets,
    Cpuid,
    KernelHashes,
}

/// Whole pages that the hypervisor adds to the launch.
pub(crate) struct Area {
    pub address: u64,
    pub length: u64,
    pub contents: Contents,
}

pub(crate) struct Layout {
    pub areas: Vec<Area>,
    /// Where the table of hashes starts within its page.
    pub hashes_offset: usize,
}

impl Layout {
    pub fn of(firmware: &[u8]) -> Result<Self, FirmwareError> {
        let (areas, hashes_at) = read(firmware).ok_or(FirmwareError::NotForSnp)?;
        let mut for_hashes = areas.iter().filter(|area| area.contents == Contents::KernelHashes);
        match (for_hashes.next(), for_hashes.next()) {
            (Some(area), None)
                if (area.address..area.address + area.length).contains(&hashes_at) =>
            {
                Ok(Self { hashes_offset: hashes_at as usize % PAGE, areas })
            }
            _ => Err(FirmwareError::NoKernelHashes),
        }
    }
}

fn read(firmware: &[u8]) -> Option<(Vec<Area>, u64)> {
    if !firmware.len().is_multiple_of(PAGE) || u32::try_from(firmware.len()).is_err() {
        return None;
    }
    let (TABLE, table, _) = last_entry(&firmware[..firmware.len().checked_sub(RESET_VECTOR_LEN)?])?
    else {
        return None;
    };
    let from_end = word(find(table, METADATA_OFFSET)?, 0)?;
    let metadata = &firmware[firmware.len().checked_sub(from_end as usize)?..];
    let (length, version, count) = (word(metadata, 1)?, word(metadata, 2)?, word(metadata, 3)?);
    if !metadata.starts_with(b"ASEV") || version != 1 {
        return None;
    }
    let descriptors = metadata.get(16..length as usize)?.as_chunks().0.get(..count as usize)?;
    let areas: Vec<Area> = descriptors.iter().map(area).collect::<Option<_>>()?;
    let hashes_at = find(table, HASHES_ADDRESS).and_then(|entry| word(entry, 0)).unwrap_or(0);
    let total: u64 = areas.iter().map(|area| area.length).sum();
    (total <= MAX_AREA_BYTES).then_some((areas, hashes_at))
}

fn area(descriptor: &[u8; 12]) -> Option<Area> {
    let (address, length) = (word(descriptor, 0)?, word(descriptor, 1)?);
    let contents = match word(descriptor, 2)? {
        // Memory for the first phase, and a paravisor's calling area.
        1 | 4 => Contents::Zero,
        2 => Contents::Secrets,
        3 => Contents::Cpuid,
        0x10 => Contents::KernelHashes,
        _ => return None,
    };
    let page = PAGE as u64;
    let sized =
        if contents == Contents::Zero { length.is_multiple_of(page) } else { length == page };
    (sized && address.is_multiple_of(page)).then_some(Area { address, length, contents })
}

/// Entries are read backwards: data, then a length that counts all of the entry, then a GUID.
/// Returns the GUID, the data and what comes before.
fn last_entry(bytes: &[u8]) -> Option<([u8; 16], &[u8], &[u8])> {
    let (rest, &[low, high, guid @ ..]) = bytes.split_last_chunk::<18>()?;
    let length = usize::from(u16::from_le_bytes([low, high])).checked_sub(18)?;
    let (before, data) = rest.split_at(rest.len().checked_sub(length)?);
    Some((guid, data, before))
}

fn find(mut table: &[u8], wanted: [u8; 16]) -> Option<&[u8]> {
    loop {
        match last_entry(table)? {
            (guid, data, _) if guid == wanted => return Some(data),
            (.., before) => table = before,
        }
    }
}

fn word(bytes: &[u8], index: usize) -> Option<u64> {
    Some(u32::from_le_bytes(*bytes.as_chunks().0.get(index)?).into())
}
