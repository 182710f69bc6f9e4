//! The rows that the host sends beside an acknowledgement.

use std::sync::LazyLock;

use axum::body::Bytes;
use gec_records::Uuid;
use gec_records::json::Json;
use gec_records::outcome::{Outcome, OutcomeType};
use gec_records::request::Query;
use gec_transport::budget::MemoryBudget;
use gec_transport::problem::Problem;
use tokio::sync::Semaphore;

use super::request::kind_of;
use super::{Answered, Boot, database_is_busy};
use crate::serving::Serving;
use crate::store::Store;
use crate::{Error, privacy};

/// Past this, an operation gets null, and the caller asks for it alone.
const ANSWER_BYTES: usize = 32 << 20;

static ROWS: LazyLock<MemoryBudget> =
    LazyLock::new(|| MemoryBudget::new(32 << 20, "too many large answers are being sent"));

/// A page can be many megabytes, so few are put together at once.
static PAGES: Semaphore = Semaphore::const_new(2);

/// What goes beside one result.
pub(super) enum Rows {
    None,
    Page(Box<Query>),
    Entries(Vec<u64>),
    Confirmation(Uuid),
    Originals(Box<Query>),
    Completion(Uuid),
}

impl Rows {
    /// A replayed read gets no rows: the right that it was granted under may have ended.
    pub fn of(result: Json<'_>, is_retry: bool) -> Answered<Self> {
        use OutcomeType::*;
        if !matches!(kind_of(result), Some(Closed | Erased | Revealable | Readable | Escalations)) {
            return Ok(Self::None);
        }
        Ok(match result.decode().map_err(Problem::internal)? {
            Outcome::Closed(closed) => Self::Confirmation(closed.session_id),
            Outcome::Erased(erased) => Self::Completion(erased.erasure_id),
            Outcome::Revealable(query) if !is_retry => Self::Originals(Box::new(query)),
            Outcome::Readable(query) if !is_retry => Self::Page(Box::new(query)),
            Outcome::Escalations(pending) if !is_retry => {
                Self::Entries(pending.iter().map(|e| e.entry_sequence).collect())
            }
            _ => Self::None,
        })
    }

    fn fetch(&self, serving: &Serving, store: &Store) -> Result<Option<Vec<Vec<u8>>>, Error> {
        Ok(Some(match self {
            Self::None => return Ok(None),
            Self::Originals(query) => privacy::reveal(serving, store, query)?,
            Self::Completion(erasure) => privacy::completion(store, *erasure)?,
            Self::Page(query) => store.page(query)?,
            Self::Entries(sequences) => sequences
                .iter()
                .filter_map(|s| store.entry(*s).transpose())
                .collect::<Result<_, _>>()?,
            Self::Confirmation(session) => store.generated_entry(*session)?.into_iter().collect(),
        }))
    }
}

/// Ends `answer`, a JSON object that lacks its last brace, with the member `rows`.
pub(super) async fn append(boot: &Boot, mut answer: Vec<u8>, wanted: Vec<Rows>) -> Answered<Bytes> {
    let is_large =
        |rows: &Rows| matches!(rows, Rows::Page(_) | Rows::Originals(_) | Rows::Entries(_));
    let mut turn = None;
    if wanted.iter().any(is_large) {
        let waited = tokio::time::timeout(boot.config.hold, PAGES.acquire()).await;
        turn = Some(waited.ok().and_then(Result::ok).ok_or_else(database_is_busy)?);
        ROWS.check()?;
    }
    let serving = boot.0.clone();
    boot.query(move |store| {
        let (_turn, start) = (turn, answer.len());
        answer.extend(br#","rows":["#);
        for (place, rows) in wanted.iter().enumerate() {
            answer.extend((place > 0).then_some(b','));
            let has_room = answer.len() - start < ANSWER_BYTES;
            let Some(rows) = (if has_room { rows.fetch(&serving, store)? } else { None }) else {
                answer.extend(b"null");
                continue;
            };
            answer.reserve(rows.iter().map(|row| row.len() + 1).sum::<usize>() + 4);
            answer.push(b'[');
            for (place, row) in rows.into_iter().enumerate() {
                answer.extend((place > 0).then_some(b','));
                answer.extend(row);
            }
            answer.push(b']');
        }
        answer.extend(b"]}");
        Ok(ROWS.hold(answer))
    })
    .await
}
