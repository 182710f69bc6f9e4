//! The parsers that are otherwise reached only through files, for the fuzz target.

use crate::image::{Parts, initramfs, setup_header};
use crate::{firmware, kernel, measurements, snp};

/// Reads `file` as firmware, as a kernel, as a module and as a program.
pub fn parse(file: &[u8]) {
    let _ = firmware::volume_digests(file);
    let _ = snp::digest::launch_digest(&Parts { firmware: file.to_vec(), ..Parts::default() });
    let _ = setup_header::fill_in(&mut file.to_vec(), file.len());
    let _ = measurements::authenticode_hash(file);
    let _ = kernel::dependencies(file).map(Iterator::count);
    let _ = initramfs::Links::of(file);
}
