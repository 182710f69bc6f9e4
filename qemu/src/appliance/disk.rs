//! A GPT disk whose one partition holds one program, where firmware looks for it by itself.

use std::io::{self, Cursor, Write};

use fatfs::{FatType, FileSystem, FormatVolumeOptions, FsOptions};
use gpt::mbr::ProtectiveMBR;
use gpt::partition::Partition;
use gpt::{GptConfig, partition_types};
use uuid::Uuid;

const MIB: usize = 1 << 20;
const SECTOR: usize = 512;
/// FAT32 needs more than half of this.
const SMALLEST_PARTITION: usize = 62 * MIB;
/// Chosen once at random. They are the same on every disk, so that a build can be repeated.
const DISK_ID: Uuid = Uuid::from_u128(0x5d0c_71e4_8a3b_4c96_b1f7_26e9_d04a_83c5);
const PARTITION_ID: Uuid = Uuid::from_u128(0xa47e_19b2_63d5_4f08_9c3a_e85b_71f0_2d64);

pub(super) fn holding(program: &[u8]) -> io::Result<Vec<u8>> {
    let size = (program.len() + 4 * MIB).next_multiple_of(MIB).max(SMALLEST_PARTITION);
    let mut disk = vec![0; MIB + size + MIB];
    fill(&mut disk[MIB..MIB + size], program)?;

    let sectors = u32::try_from(disk.len() / SECTOR - 1).map_err(io::Error::other)?;
    let mut device = Cursor::new(&mut disk[..]);
    ProtectiveMBR::with_lb_size(sectors).overwrite_lba0(&mut device).map_err(io::Error::other)?;
    let partition = Partition {
        part_type_guid: partition_types::EFI,
        part_guid: PARTITION_ID,
        first_lba: (MIB / SECTOR) as u64,
        last_lba: ((MIB + size) / SECTOR - 1) as u64,
        flags: 0,
        name: "gec".into(),
    };
    let table = GptConfig::new().writable(true).create_from_device(device, Some(DISK_ID));
    let mut table = table.map_err(io::Error::other)?;
    table.update_partitions([(1, partition)].into()).map_err(io::Error::other)?;
    table.write().map_err(io::Error::other)?;
    Ok(disk)
}

/// Built without its clock, the library gives every file the same time.
fn fill(partition: &mut [u8], program: &[u8]) -> io::Result<()> {
    let options = FormatVolumeOptions::new().fat_type(FatType::Fat32).bytes_per_cluster(512);
    fatfs::format_volume(Cursor::new(&mut *partition), options)?;
    let volume = FileSystem::new(Cursor::new(partition), FsOptions::new())?;
    let folder = volume.root_dir().create_dir("EFI")?.create_dir("BOOT")?;
    folder.create_file("BOOTX64.EFI")?.write_all(program)?;
    drop(folder);
    volume.unmount()
}
