//! Why the core did not do something.

use core::fmt::{self, Write as _};

use gec_records::buffer::Full;
use gec_records::outcome::Code;

pub(crate) type Result<T = ()> = core::result::Result<T, Refusal>;

/// A short text, cut to fit.
pub(crate) type Detail = heapless::String<320>;

pub(crate) fn detail(text: fmt::Arguments<'_>) -> Detail {
    let mut detail = Detail::new();
    let _cut_to_fit = detail.write_fmt(text);
    detail
}

/// [`Code::Internal`] is the core's own fault, and halts it. Any other is the caller's or the
/// host's.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    pub code: Code,
    pub detail: Detail,
}

impl Refusal {
    pub fn new(code: Code, text: fmt::Arguments<'_>) -> Self {
        Self { code, detail: detail(text) }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.detail)
    }
}

impl core::error::Error for Refusal {}

macro_rules! refusal {
    ($code:ident, $($text:tt)+) => {
        $crate::Refusal::new(gec_records::outcome::Code::$code, format_args!($($text)+))
    };
}

/// Refuses unless the condition holds.
macro_rules! require {
    ($condition:expr, $code:ident, $($text:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(refusal!($code, $($text)+));
        }
    };
}

impl From<Full> for Refusal {
    fn from(_: Full) -> Self {
        refusal!(Internal, "a buffer or table that was known to have room is full")
    }
}

/// Turns an error or an absence into a refusal.
pub(crate) trait OrRefuse<T> {
    fn or_refuse(self, code: Code, what: &str) -> Result<T>;
}

impl<T, E: fmt::Display> OrRefuse<T> for core::result::Result<T, E> {
    fn or_refuse(self, code: Code, what: &str) -> Result<T> {
        self.map_err(|error| Refusal::new(code, format_args!("{what}: {error}")))
    }
}

impl<T> OrRefuse<T> for Option<T> {
    fn or_refuse(self, code: Code, what: &str) -> Result<T> {
        self.ok_or_else(|| Refusal::new(code, format_args!("{what}")))
    }
}

/// Refuses when a table of `capacity` rows already has that many.
pub(crate) fn room(rows: usize, capacity: usize, of: &str) -> Result {
    require!(rows < capacity, CapacityReached, "the GEC holds its limit of {capacity} {of}");
    Ok(())
}

/// Whether one of the parties that share a table may add to it. Each can come to hold three times
/// what is left, so none can fill it for the others.
pub(crate) fn has_share(used: usize, capacity: usize, own: impl FnOnce() -> usize) -> bool {
    let free = capacity.saturating_sub(used);
    free > capacity / 4 || (free > 0 && own() < free.saturating_mul(3))
}
