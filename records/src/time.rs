//! Instants, to the millisecond, from 1970 to the end of 9999.

use core::fmt;

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::buffer::{Full, Write};
use crate::json::{DecodeError, Encode};

/// Written as RFC 3339 in UTC.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Time(u64);

impl Time {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(253_402_300_799_999);

    pub fn from_millis(millis: u64) -> Self {
        Self(millis).min(Self::MAX)
    }

    pub fn from_seconds(seconds: u64) -> Self {
        Self::MIN.plus_seconds(seconds)
    }

    pub fn millis(self) -> u64 {
        self.0
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }

    pub fn plus_millis(self, millis: u64) -> Self {
        Self::from_millis(self.0.saturating_add(millis))
    }

    pub fn plus_seconds(self, seconds: u64) -> Self {
        self.plus_millis(seconds.saturating_mul(1000))
    }

    /// Zero if `earlier` is not earlier.
    pub fn seconds_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0) / 1000
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = i64::try_from(self.seconds()).map_err(|_| fmt::Error)?;
        let utc = OffsetDateTime::from_unix_timestamp(seconds).map_err(|_| fmt::Error)?;
        let ((year, month, day), (hour, minute, second)) = (utc.to_calendar_date(), utc.to_hms());
        let (month, milli) = (u8::from(month), self.0 % 1000);
        write!(f, "{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}Z")
    }
}

impl core::str::FromStr for Time {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        let parsed = OffsetDateTime::parse(text, &Rfc3339).ok().and_then(|time| {
            let seconds = u64::try_from(time.unix_timestamp()).ok()?;
            Some(Self::from_seconds(seconds).plus_millis(time.millisecond().into()))
        });
        parsed.ok_or(DecodeError::new("must be an RFC 3339 time, such as 2026-01-31T12:00:00Z"))
    }
}

impl Encode for Time {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        let seconds = i64::try_from(self.seconds()).map_err(|_| Full)?;
        let utc = OffsetDateTime::from_unix_timestamp(seconds).map_err(|_| Full)?;
        let ((year, month, day), (hour, minute, second)) = (utc.to_calendar_date(), utc.to_hms());
        let mut text = *br#""YYYY-MM-DDThh:mm:ss.fffZ""#;
        fill(&mut text[1..5], year.unsigned_abs().into());
        fill(&mut text[6..8], u8::from(month).into());
        fill(&mut text[9..11], day.into());
        fill(&mut text[12..14], hour.into());
        fill(&mut text[15..17], minute.into());
        fill(&mut text[18..20], second.into());
        fill(&mut text[21..24], self.0 % 1000);
        out.put(&text)
    }
}

fn fill(digits: &mut [u8], mut number: u64) {
    for digit in digits.iter_mut().rev() {
        (*digit, number) = (b'0' | (number % 10) as u8, number / 10);
    }
}

as_string!(Time);
