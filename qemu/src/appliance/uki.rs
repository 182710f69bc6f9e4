//! A unified kernel image: systemd's EFI stub with the kernel, its command line and its initramfs as
//! further sections. What it measures is as of version 252 of that stub.

use gec_attestation::corim::{ExpectedEvent, Reference};
use object::read::pe::{ImageNtHeaders, ImageOptionalHeader, PeFile64};
use object::{LittleEndian as LE, pe};

use crate::ImageError;
use crate::measurements::{authenticode_hash, sha256};

/// Each with what it holds, in the order in which the stub measures them.
const NAMES: [(&str, &str); 4] = [
    (".linux", "kernel"),
    (".osrel", "release file"),
    (".cmdline", "command line"),
    (".initrd", "initramfs"),
];
const PAGE: u32 = 4096;
const SECTION_HEADER: usize = size_of::<pe::ImageSectionHeader>();
const READ_ONLY_DATA: u32 = pe::IMAGE_SCN_CNT_INITIALIZED_DATA | pe::IMAGE_SCN_MEM_READ;

#[derive(Clone, Debug)]
pub(super) struct Sections {
    pub linux: Vec<u8>,
    pub osrel: Vec<u8>,
    pub cmdline: Vec<u8>,
    pub initrd: Vec<u8>,
}

impl Sections {
    fn in_order(&self) -> impl Iterator<Item = ((&'static str, &'static str), &Vec<u8>)> {
        NAMES.into_iter().zip([&self.linux, &self.osrel, &self.cmdline, &self.initrd])
    }
}

#[derive(Clone, Debug)]
pub struct Uki {
    bytes: Vec<u8>,
    pub(super) sections: Sections,
    /// As firmware measures the whole, and the kernel within.
    pub(super) hashes: [[u8; 32]; 2],
}

impl Uki {
    pub fn parse(bytes: Vec<u8>) -> Result<Self, ImageError> {
        let read = || {
            let table = PeFile64::parse(&*bytes).ok()?.section_table();
            let [linux, osrel, cmdline, initrd] = NAMES.map(|(name, _)| {
                let header = table.iter().find(|it| it.raw_name() == name.as_bytes())?;
                header.pe_data(&*bytes).ok().map(Vec::from)
            });
            let sections =
                Sections { linux: linux?, osrel: osrel?, cmdline: cmdline?, initrd: initrd? };
            Some(([authenticode_hash(&bytes)?, authenticode_hash(&sections.linux)?], sections))
        };
        let (hashes, sections) = read().ok_or(ImageError::NotAUki)?;
        Ok(Self { bytes, sections, hashes })
    }

    /// `stub` may be a UKI already, whose own four sections are then left out.
    pub(super) fn assemble(stub: &[u8], sections: Sections) -> Result<Self, ImageError> {
        Self::parse(append(stub, &sections).ok_or(ImageError::NotAUki)?)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn command_line(&self) -> String {
        String::from_utf8_lossy(&self.sections.cmdline).into()
    }

    /// The PCRs that no firmware has a part in. The stub puts into 12 and 13 whatever it is handed
    /// from outside the file, so they must stay empty.
    pub fn reference(&self, name: &str) -> Reference {
        let options = format!("{}\0", self.command_line());
        let options: Vec<_> = options.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let loaded = vec![
            ExpectedEvent::new("command line", sha256(&options)),
            ExpectedEvent::new("initramfs", sha256(&self.sections.initrd)),
        ];
        let sections = self.sections.in_order().flat_map(|((name, label), data)| {
            let name = ExpectedEvent::new("section's name", sha256(format!("{name}\0").as_bytes()));
            [name, ExpectedEvent::new(label, sha256(data))]
        });
        let reference = Reference::new(name).with_events(9, loaded);
        reference.with_events(11, sections.collect()).with_pcr(12, [0; 32]).with_pcr(13, [0; 32])
    }
}

fn append(stub: &[u8], sections: &Sections) -> Option<Vec<u8>> {
    let file = PeFile64::parse(stub).ok()?;
    let (optional, table) = (file.nt_headers().optional_header(), file.section_table());
    let is_ours =
        |it: &pe::ImageSectionHeader| NAMES.iter().any(|(n, _)| it.raw_name() == n.as_bytes());
    let own: Vec<_> = table.iter().take_while(|it| !is_ours(it)).collect();
    let end = |(start, size): (u32, u32)| start.checked_add(size);
    let mut address = own.iter().map(|it| end(it.pe_address_range())).max()??;
    let stored = own
        .iter()
        .map(|it| it.pointer_to_raw_data.get(LE).checked_add(it.size_of_raw_data.get(LE)));
    // What follows the sections is a table of symbols, which nothing needs.
    let mut out = stub.get(..stored.max()?? as usize)?.to_vec();

    let coff = file.dos_header().nt_headers_offset() as usize + 4;
    let optional_size = file.nt_headers().file_header().size_of_optional_header.get(LE);
    let mut header_at = coff + 20 + usize::from(optional_size) + own.len() * SECTION_HEADER;
    if header_at + NAMES.len() * SECTION_HEADER > optional.size_of_headers() as usize {
        return None;
    }
    let put = |out: &mut Vec<u8>, at: usize, bytes: &[u8]| {
        out.get_mut(at..at + bytes.len()).map(|place| place.copy_from_slice(bytes))
    };
    for ((name, _), data) in sections.in_order() {
        address = address.checked_next_multiple_of(PAGE)?;
        let (size, offset) = (u32::try_from(data.len()).ok()?, u32::try_from(out.len()).ok()?);
        let padded = size.checked_next_multiple_of(optional.file_alignment())?;
        let fields = [size, address, padded, offset, 0, 0, 0, READ_ONLY_DATA].map(u32::to_le_bytes);
        put(
            &mut out,
            header_at,
            &[format!("{name:\0<8}").as_bytes(), fields.as_flattened()].concat(),
        )?;
        out.extend(data);
        out.resize(offset.checked_add(padded)? as usize, 0);
        (address, header_at) = (address.checked_add(size)?, header_at + SECTION_HEADER);
    }
    // The number of sections, the table of symbols, the size in memory and the checksum.
    put(&mut out, coff + 2, &((own.len() + NAMES.len()) as u16).to_le_bytes())?;
    put(&mut out, coff + 8, &[0; 8])?;
    put(&mut out, coff + 20 + 56, &address.checked_next_multiple_of(PAGE)?.to_le_bytes())?;
    put(&mut out, coff + 20 + 64, &[0; 4])?;
    Some(out)
}
