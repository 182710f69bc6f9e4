//! What the index and the verifier need of a line, found without parsing its record.
//!
//! The enclave writes canonical JSON, so each member has a fixed place among the others.

use std::sync::LazyLock;

use gec_records::Digest;
use gec_records::entry::{Line, is_private};
use gec_records::event::EventType;
use gec_records::json::DecodeError;
use memchr::memmem::Finder;
use memchr::{memchr, memrchr};

use crate::Error;

static EVENT_TYPE: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(br#","event_type":""#));
static REQUEST_HASH: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(br#","request_hash":""#));

#[derive(Debug, PartialEq)]
pub(super) struct Header<'a> {
    pub kind: EventType,
    pub session: Option<u64>,
    /// None once it has expired.
    pub payload: Option<&'a [u8]>,
}

impl<'a> Header<'a> {
    pub fn of(line: &'a [u8]) -> Result<Self, Error> {
        Self::quickly(line).map_or_else(|| Self::by_parsing(line), Ok)
    }

    /// The payload is an entry's only inner object. A stub has none.
    fn quickly(line: &'a [u8]) -> Option<Self> {
        let inside = line.strip_prefix(b"{")?.strip_suffix(b"}")?;
        let payload = inside.get(memchr(b'{', inside)?..=memrchr(b'}', inside)?)?;
        // `event_type` comes before the record, and `session` last of all.
        let kind = EventType::parse(text_after(&EVENT_TYPE, payload)?)?;
        let members = payload.strip_suffix(b"}")?;
        let digits = members.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        let (before, digits) = members.split_at(members.len() - digits);
        let session = match before.ends_with(br#","session":"#) {
            true => Some(str::from_utf8(digits).ok()?.parse().ok()?),
            false if digits.is_empty() => None,
            false => return None,
        };
        Some(Self { kind, session, payload: Some(payload) })
    }

    fn by_parsing(line: &'a [u8]) -> Result<Self, Error> {
        Ok(match Line::read(line)? {
            Line::Expired(stub) => {
                Self { kind: stub.event_type, session: stub.session.0, payload: None }
            }
            Line::Whole(entry) => {
                let payload: gec_records::entry::Payload<'_> = entry.payload.decode()?;
                let (kind, session) = (payload.event_type, payload.session.0);
                Self { kind, session, payload: Some(entry.payload.as_bytes()) }
            }
        })
    }
}

/// Of a `REQUEST_PROCESSED` entry. It comes before the results, which could hold anything.
pub(super) fn request_hash(line: &[u8]) -> Result<Digest, Error> {
    let missing = || DecodeError::new("is missing").at("request_hash");
    Ok(text_after(&REQUEST_HASH, line).ok_or_else(missing)?.parse()?)
}

/// The parts of the line that make up its [`Outline`](gec_records::outline::Outline). None for a
/// stub, and for an entry that the verifier must be shown whole.
pub(crate) fn outline_of(line: &[u8]) -> Option<[&[u8]; 5]> {
    const HASH: usize = r#""sha256:""#.len() + 64;
    let member = |text, name: &str, length| {
        <[u8]>::starts_with(text, name.as_bytes())
            .then(|| <[u8]>::split_at_checked(text, name.len() + length))?
    };
    let (_, rest) = member(line, r#"{"chain_hash":"#, HASH + 1)?;
    let (id, rest) = member(rest, r#""entry_id":""#, 37)?;
    let entry_id = str::from_utf8(&id[id.len() - 37..][..36]).ok()?.parse().ok()?;
    let inside = rest.strip_prefix(br#","payload":{"#).filter(|_| is_private(entry_id))?;
    let after_payload = &inside[memrchr(b'}', inside.strip_suffix(b"}")?)? + 1..];
    let (payload_hash, rest) = member(after_payload, r#","payload_hash":"#, HASH)?;
    let (_, rest) = member(rest, r#","previous_hash":"#, HASH)?;
    Some([b"{", id, payload_hash, &rest[..memrchr(b',', rest)?], b"}"])
}

/// The last member of an entry, and of a stub.
pub(super) fn timestamp(line: &[u8]) -> &[u8] {
    line.rsplit(|byte| *byte == b'"').nth(1).unwrap_or_default()
}

fn text_after<'a>(name: &Finder<'_>, json: &'a [u8]) -> Option<&'a str> {
    let rest = &json[name.find(json)? + name.needle().len()..];
    str::from_utf8(&rest[..memchr(b'"', rest)?]).ok()
}

/// The types that make up most of a log. They have no rows of their own.
const COMMON: [EventType; 6] = [
    EventType::IdpSubmitted,
    EventType::CedarPermit,
    EventType::StateTransitioned,
    EventType::ActionResult,
    EventType::CommitmentVerified,
    EventType::RequestProcessed,
];

/// A common type's bit in a stretch's `kinds`.
pub(super) fn common_bit(kind: EventType) -> Option<u8> {
    COMMON.iter().position(|common| *common == kind).map(|position| 1 << position)
}
