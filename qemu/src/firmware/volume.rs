//! Firmware volumes, files and sections (UEFI PI specification, volume 3, chapter 3).

use std::iter;

use lzma_rs::decompress::Options;

const VOLUME_SIGNATURE: (usize, &[u8]) = (0x28, b"_FVH");
const VOLUME_HEADER_LEN_AT: usize = 0x30;

const FILE_HOLDS_VOLUMES: u8 = 0x0b;
const SECTION_GUID_DEFINED: u8 = 0x02;
const SECTION_VOLUME: u8 = 0x17;

/// EE4E5898-3914-4259-9D6E-DC7BD79403CF, EDK II's LZMA encoding.
const LZMA_GUID: &[u8] = b"\x98\x58\x4e\xee\x14\x39\x59\x42\x9d\x6e\xdc\x7b\xd7\x94\x03\xcf";
const MAX_UNPACKED_LEN: u64 = 64 << 20;

/// Files and sections are both lists of aligned records, with a type and a 24-bit size.
struct Layout {
    header_len: usize,
    kind_at: usize,
    size_at: usize,
    alignment: usize,
}

const FILE: Layout = Layout { header_len: 24, kind_at: 18, size_at: 20, alignment: 8 };
const SECTION: Layout = Layout { header_len: 4, kind_at: 3, size_at: 0, alignment: 4 };

impl Layout {
    /// The bodies of the records of one type. Erased flash has an impossible size and ends the
    /// list.
    fn bodies<'a>(&self, mut rest: &'a [u8], kind: u8) -> impl Iterator<Item = &'a [u8]> {
        iter::from_fn(move || {
            let &[low, middle, high] = rest.get(self.size_at..)?.first_chunk()?;
            let size = u32::from_le_bytes([low, middle, high, 0]) as usize;
            let (header, body) = rest.get(..size)?.split_at_checked(self.header_len)?;
            rest = rest.get(size.next_multiple_of(self.alignment)..).unwrap_or_default();
            Some((header[self.kind_at] == kind).then_some(body))
        })
        .flatten()
    }
}

/// The PEI and DXE volumes, which OVMF keeps in one compressed section of its first volume.
pub(super) fn unpack(code: &[u8]) -> Option<[Vec<u8>; 2]> {
    if !code.get(VOLUME_SIGNATURE.0..)?.starts_with(VOLUME_SIGNATURE.1) {
        return None;
    }
    let files = code.get(u16_at(code, VOLUME_HEADER_LEN_AT)?.next_multiple_of(FILE.alignment)..)?;
    let file = FILE.bodies(files, FILE_HOLDS_VOLUMES).next()?;
    let section = SECTION.bodies(file, SECTION_GUID_DEFINED).next()?;
    // The offset of the data counts from the start of the section's header.
    let data_offset = u16_at(section.strip_prefix(LZMA_GUID)?, 0)?;
    let sections = decompress(section.get(data_offset.checked_sub(SECTION.header_len)?..)?)?;
    let volumes: Vec<_> = SECTION.bodies(&sections, SECTION_VOLUME).map(Vec::from).collect();
    volumes.try_into().ok()
}

fn decompress(mut stream: &[u8]) -> Option<Vec<u8>> {
    // Five bytes of parameters come before the length.
    if u64::from_le_bytes(*stream.get(5..)?.first_chunk()?) > MAX_UNPACKED_LEN {
        return None;
    }
    let mut unpacked = Vec::new();
    lzma_rs::lzma_decompress_with_options(&mut stream, &mut unpacked, &Options::default()).ok()?;
    Some(unpacked)
}

fn u16_at(bytes: &[u8], offset: usize) -> Option<usize> {
    Some(u16::from_le_bytes(*bytes.get(offset..)?.first_chunk()?).into())
}

#[cfg(test)]
mod tests {
    use lzma_rs::compress::{Options, UnpackedSize};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn record(layout: &Layout, kind: u8, body: &[u8]) -> Vec<u8> {
        let size = layout.header_len + body.len();
        let mut record = vec![0; layout.header_len];
        record[layout.kind_at] = kind;
        record[layout.size_at..][..3].copy_from_slice(&size.to_le_bytes()[..3]);
        record.extend(body);
        record.resize(size.next_multiple_of(layout.alignment), 0);
        record
    }

    fn firmware(volumes: &[Vec<u8>]) -> Vec<u8> {
        let sections: Vec<u8> =
            volumes.iter().flat_map(|volume| record(&SECTION, SECTION_VOLUME, volume)).collect();
        let mut encoded = [LZMA_GUID, &[24, 0, 1, 0]].concat();
        let unpacked_size = UnpackedSize::WriteToHeader(Some(sections.len() as u64));
        let options = Options { unpacked_size };
        lzma_rs::lzma_compress_with_options(&mut &sections[..], &mut encoded, &options).unwrap();

        let mut code = vec![0; 0x48];
        code[VOLUME_SIGNATURE.0..][..4].copy_from_slice(VOLUME_SIGNATURE.1);
        code[VOLUME_HEADER_LEN_AT] = 0x48;
        code.extend(record(&FILE, 0xf0, b"padding"));
        let section = record(&SECTION, SECTION_GUID_DEFINED, &encoded);
        code.extend(record(&FILE, FILE_HOLDS_VOLUMES, &section));
        code
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn exactly_two_volumes_are_unpacked(volumes in vec(vec(any::<u8>(), 0..64), 0..4)) {
            prop_assert_eq!(unpack(&firmware(&volumes)), volumes.try_into().ok());
        }

        #[test]
        fn damage_causes_no_panic(damage in vec(any::<(Index, u8)>(), 1..8), cut: Index) {
            let mut code = firmware(&[vec![1; 40], vec![2; 40]]);
            for (position, byte) in damage {
                *position.get_mut(&mut code) = byte;
            }
            unpack(&code);
            unpack(&code[..cut.index(code.len())]);
        }
    }
}
