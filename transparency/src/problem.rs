//! Concise problem details (RFC 9290), which is how SCRAPI reports an error.

use minicbor::Decoder;

use crate::printable;

pub const CONTENT_TYPE: &str = "application/concise-problem-details+cbor";
const TITLE: i64 = -1;
const DETAIL: i64 = -2;

#[derive(Debug, Default)]
pub struct Details {
    pub title: String,
    pub detail: String,
}

impl Details {
    pub fn encode(&self) -> Vec<u8> {
        crate::cbor(|e| {
            e.map(2)?.i64(TITLE)?.str(&self.title)?.i64(DETAIL)?.str(&self.detail)?.ok()
        })
    }

    /// Reads the two members that SCRAPI uses, and passes over any others.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut cbor, mut details) = (Decoder::new(bytes), Self::default());
        for _ in 0..cbor.map().ok()?.unwrap_or(u64::MAX) {
            if cbor.datatype().ok()? == minicbor::data::Type::Break {
                break;
            }
            let label = cbor.probe().i64();
            cbor.skip().ok()?;
            match (label, cbor.probe().str()) {
                (Ok(TITLE), Ok(text)) => details.title = printable(text),
                (Ok(DETAIL), Ok(text)) => details.detail = printable(text),
                _ => {}
            }
            cbor.skip().ok()?;
        }
        Some(details)
    }
}
