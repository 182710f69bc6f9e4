//! Where bytes go. The caller owns the memory, so nothing here allocates.

/// The destination has no room left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the buffer is full")]
pub struct Full;

/// Takes bytes in order.
pub trait Write {
    fn put(&mut self, bytes: &[u8]) -> Result<(), Full>;
}

/// Takes bytes and keeps them.
pub trait Buffer: Write {
    fn bytes(&self) -> &[u8];
    fn bytes_mut(&mut self) -> &mut [u8];
    fn clear(&mut self);

    /// A hint that about this many more bytes will come.
    fn make_room(&mut self, _bytes: usize) {}
}

impl<const N: usize> Write for heapless::Vec<u8, N> {
    fn put(&mut self, bytes: &[u8]) -> Result<(), Full> {
        self.extend_from_slice(bytes).map_err(|_| Full)
    }
}

impl<const N: usize> Buffer for heapless::Vec<u8, N> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn clear(&mut self) {
        self.truncate(0);
    }
}

#[cfg(feature = "alloc")]
impl Write for alloc::vec::Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Full> {
        self.extend_from_slice(bytes);
        Ok(())
    }
}

#[cfg(feature = "alloc")]
impl Buffer for alloc::vec::Vec<u8> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn clear(&mut self) {
        self.truncate(0);
    }

    fn make_room(&mut self, bytes: usize) {
        self.reserve(bytes);
    }
}

/// Collects what `write` produces. A `Vec` is never [`Full`].
#[cfg(feature = "alloc")]
pub fn collect(
    write: impl FnOnce(&mut alloc::vec::Vec<u8>) -> Result<(), Full>,
) -> alloc::vec::Vec<u8> {
    let mut out = alloc::vec::Vec::new();
    match write(&mut out) {
        Ok(()) => out,
        Err(Full) => alloc::vec::Vec::new(),
    }
}

/// Writes formatted text.
pub fn format(out: &mut dyn Write, text: core::fmt::Arguments<'_>) -> Result<(), Full> {
    struct Adapter<'a>(&'a mut dyn Write);
    impl core::fmt::Write for Adapter<'_> {
        fn write_str(&mut self, text: &str) -> core::fmt::Result {
            self.0.put(text.as_bytes()).map_err(|_| core::fmt::Error)
        }
    }
    core::fmt::write(&mut Adapter(out), text).map_err(|_| Full)
}

/// Moves everything from `from` onwards back to `to`, in front of what stood there.
pub(crate) fn move_tail(buffer: &mut dyn Buffer, from: usize, to: usize) {
    if let Some(span) = buffer.bytes_mut().get_mut(to..) {
        span.rotate_left(from.saturating_sub(to).min(span.len()));
    }
}
