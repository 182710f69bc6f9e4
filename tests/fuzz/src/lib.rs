//! How one input becomes several files.

/// `run` puts this between the files of a seed.
const SEPARATOR: &[u8] = b"--next--";

/// The first `N` parts of `data`. Missing ones are empty.
pub fn parts<const N: usize>(mut data: &[u8]) -> [&[u8]; N] {
    std::array::from_fn(|_| {
        let end = data.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        let (part, rest) = data.split_at(end.unwrap_or(data.len()));
        data = rest.get(SEPARATOR.len()..).unwrap_or_default();
        part
    })
}

/// Puts `bytes` in a file in memory, for the readers that take a path.
pub fn file(bytes: &[u8]) -> std::path::PathBuf {
    let path = format!("/dev/shm/gec-fuzz-{}", std::process::id());
    std::fs::write(&path, bytes).unwrap();
    path.into()
}
