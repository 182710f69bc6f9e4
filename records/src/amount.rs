//! Quantities that add up exactly, such as sums of money.

use core::fmt;

use crate::buffer::{Full, Write};
use crate::json::{DecodeError, Encode, Json, Kind};

const PLACES: u32 = 18;
const UNIT: u128 = 10u128.pow(PLACES);

/// A decimal from 0, with 18 places. It is written as a string, so no reader rounds it.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Amount(u128);

impl Amount {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(UNIT);

    /// Of a number, or of a string that every reader takes for the same decimal. What lies beyond
    /// the last place is rounded up, so that no amount is too small to count.
    pub fn of(json: Json<'_>) -> Option<Self> {
        match (json.kind(), json.as_str().split_once("e-")) {
            (Kind::Number, Some((digits, places))) => Self::shifted(digits, places.parse().ok()?),
            (Kind::Number, None) => Self::shifted(json.as_str(), 0),
            (Kind::Object, _) => Self::shifted(crate::argument::integer(json)?, 0),
            _ => Self::shifted(json.text()?.as_str()?, 0),
        }
    }

    /// `decimal`, with its point moved `left` by that many places.
    fn shifted(decimal: &str, left: u32) -> Option<Self> {
        let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, "0"));
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
        if !is_digits(whole) || !is_digits(fraction) || (whole != "0" && whole.starts_with('0')) {
            return None;
        }
        let mut digits = whole.chars().chain(fraction.chars());
        let kept = whole.len().saturating_add(PLACES as usize).saturating_sub(left as usize);
        let units = (0..kept).try_fold(0u128, |units, _| {
            units.checked_mul(10)?.checked_add(digits.next().unwrap_or('0').to_digit(10)?.into())
        })?;
        units.checked_add(digits.any(|digit| digit != '0').into()).map(Self)
    }

    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// Multiplied by `factor`, and then rounded up. None if that does not fit.
    pub fn ceiling(self, factor: u64) -> Option<i64> {
        self.0.checked_mul(factor.into())?.div_ceil(UNIT).try_into().ok()
    }

    fn digits(self) -> Result<heapless::String<48>, fmt::Error> {
        let (mut text, mut digits) = (heapless::String::new(), itoa::Buffer::new());
        let (whole, fraction) = (self.0 / UNIT, self.0 % UNIT);
        fmt::Write::write_str(&mut text, digits.format(whole))?;
        if fraction > 0 {
            fmt::Write::write_fmt(&mut text, format_args!(".{fraction:018}"))?;
            text.truncate(text.trim_end_matches('0').len());
        }
        Ok(text)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.digits()?)
    }
}

impl core::str::FromStr for Amount {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        Self::shifted(text, 0).ok_or(DecodeError::new("must be a decimal from 0, such as 19.99"))
    }
}

impl Encode for Amount {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        self.digits().map_err(|_| Full)?.as_str().encode(out)
    }
}

as_string!(Amount);
