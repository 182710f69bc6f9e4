//! The ids of erased keys, beside the master key. No backup holds them, so they still apply when
//! the log and the vault have both gone back to before the erasure.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use gec_os::file;
use gec_records::Bytes;
use gec_records::envelope::DataKeyId;

use crate::Error;
use crate::error::failed;
use crate::master::named;

const EXTENSION: &str = "erased";
/// Starts each append, on a line of its own, so that a torn one does not spoil the next.
const HEADER: &str = "\ngec-erased/v1\n";

/// Each master key has its own list, so that two directories can be merged by copying.
pub(crate) fn append(directory: &Path, master: &str, ids: &[DataKeyId]) -> Result<(), Error> {
    let path = directory.join(master).with_extension(EXTENSION);
    let lines: String = ids.iter().map(|id| hex::encode(id.0) + "\n").collect();
    let opened = File::options().append(true).create(true).mode(0o600).open(&path);
    opened
        .and_then(|mut list| {
            list.write_all([HEADER, &lines].concat().as_bytes()).and_then(|()| list.sync_all())
        })
        .map_err(failed("write", &path))?;
    Ok(file::sync_directory(directory)?)
}

pub(crate) fn read(
    directory: &Path,
    mut take: impl FnMut(&[DataKeyId]) -> Result<(), Error>,
) -> Result<(), Error> {
    for name in named(directory, EXTENSION)? {
        let (path, mut ids) = (directory.join(name).with_extension(EXTENSION), Vec::new());
        for line in BufReader::new(File::open(&path).map_err(failed("read", &path))?).split(b'\n') {
            let (line, mut id) = (line.map_err(failed("read", &path))?, [0; 16]);
            ids.extend(hex::decode_to_slice(line.trim_ascii(), &mut id).ok().map(|()| Bytes(id)));
        }
        take(&ids)?;
    }
    Ok(())
}
