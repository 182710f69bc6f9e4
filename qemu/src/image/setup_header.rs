//! The kernel's setup header (Documentation/x86/boot.rst).
//!
//! Acting as a boot loader, QEMU 7.2 writes to this header before the firmware measures the kernel.
//! A later QEMU and OVMF may pass the file untouched. The builder writes QEMU's values beforehand,
//! so that either way the bytes measured are the bytes of the file. The kernel's EFI stub uses none
//! of them.

use super::ImageError;
use crate::machine::INITRAMFS_CEILING;

const ROOT_DEV: usize = 0x1fc;
const MAGIC: usize = 0x202;
const VERSION: usize = 0x206;
const TYPE_OF_LOADER: usize = 0x210;
const LOADFLAGS: usize = 0x211;
const RAMDISK_IMAGE: usize = 0x218;
const RAMDISK_SIZE: usize = 0x21c;
const HEAP_END_PTR: usize = 0x224;
const CMD_LINE_PTR: usize = 0x228;
const INITRD_ADDR_MAX: usize = 0x22c;
const XLOADFLAGS: usize = 0x236;
const HEADER_END: usize = 0x238;

/// The first protocol version with `xloadflags`.
const OLDEST_VERSION: u16 = 0x020c;
const LOADER_QEMU: u8 = 0xb0;
const CAN_USE_HEAP: u8 = 0x80;
const XLF_CAN_BE_LOADED_ABOVE_4G: u8 = 0x02;
const QEMU_HEAP_END: u16 = 0xfe00;
const QEMU_COMMAND_LINE_ADDRESS: u32 = 0x2_0000;
const PAGE_MASK: u32 = !0xfff;

/// A bit of the obsolete `root_dev`, as offset and mask.
pub(crate) const IGNORED_BIT: (usize, u8) = (ROOT_DEV, 0x01);

pub(crate) fn fill_in(kernel: &mut [u8], initramfs_len: usize) -> Result<(), ImageError> {
    let header: &mut [u8; HEADER_END] = kernel.first_chunk_mut().ok_or(ImageError::NotBootable)?;
    let version = u16::from_le_bytes([header[VERSION], header[VERSION + 1]]);
    if !header.starts_with(b"MZ")
        || !header[MAGIC..].starts_with(b"HdrS")
        || version < OLDEST_VERSION
    {
        return Err(ImageError::NotBootable);
    }
    let size = u32::try_from(initramfs_len).map_err(|_| ImageError::TooLarge)?;
    let highest = INITRAMFS_CEILING - 1;
    let address = highest.checked_sub(size).ok_or(ImageError::TooLarge)? & PAGE_MASK;

    header[TYPE_OF_LOADER] = LOADER_QEMU;
    header[LOADFLAGS] |= CAN_USE_HEAP;
    // QEMU would put the initramfs at the top of memory, so the memory size would be measured.
    // With this flag clear, it keeps below `initrd_addr_max`.
    header[XLOADFLAGS] &= !XLF_CAN_BE_LOADED_ABOVE_4G;
    let mut set =
        |offset: usize, value: &[u8]| header[offset..][..value.len()].copy_from_slice(value);
    set(INITRD_ADDR_MAX, &highest.to_le_bytes());
    set(RAMDISK_IMAGE, &address.to_le_bytes());
    set(RAMDISK_SIZE, &size.to_le_bytes());
    set(HEAP_END_PTR, &QEMU_HEAP_END.to_le_bytes());
    set(CMD_LINE_PTR, &QEMU_COMMAND_LINE_ADDRESS.to_le_bytes());
    Ok(())
}
