//! `POST /v1/requests`: a signed request in, its signed acknowledgement out.

use axum::body::Body;
use gec_records::json::Json;
use gec_records::jws::Jws;
use gec_records::outcome::{Acknowledgement, Code, Outcome};
use gec_records::request::MAX_REQUEST_BYTES;
use gec_records::wire::Command;
use gec_service::problem::{Problem, read_body};
use tokio::sync::Semaphore;

use super::{Answered, BODY_DEADLINE, Boot, Waiting, json};
use crate::link::Answer;
use crate::serving::Serving;
use crate::store::Store;
use crate::{Error, privacy};

/// Bounds the memory of the requests that are being read or wait for the enclave, in KiB.
static IN_FLIGHT: Semaphore = Semaphore::const_new(64 << 10);

pub(super) struct Acknowledged {
    pub acknowledgement: Vec<u8>,
    pub is_retry: bool,
}

impl Acknowledged {
    pub fn outcomes(&self) -> Answered<Vec<Outcome<'_>>> {
        let json = Json::assume_canonical(&self.acknowledgement).map_err(Problem::internal)?;
        let acknowledgement: Acknowledgement<'_> = json.decode().map_err(Problem::internal)?;
        acknowledgement
            .results
            .elements()
            .map(|result| result.decode().map_err(Problem::internal))
            .collect()
    }

    /// A request of which every operation was refused is an error, and carries its proof.
    pub fn refusal(&self, outcomes: &[Outcome<'_>]) -> Answered<()> {
        match outcomes.first() {
            Some(Outcome::Refused(first))
                if outcomes.iter().all(|outcome| matches!(outcome, Outcome::Refused(_))) =>
            {
                let proof: serde_json::Value =
                    serde_json::from_slice(&self.acknowledgement).map_err(Problem::internal)?;
                Err(Problem::new(first.code, first.detail).with("acknowledgement", proof))
            }
            _ => Ok(()),
        }
    }
}

pub(super) async fn post(boot: Boot, body: Body) -> Answered {
    let (_, acknowledged) = submit(&boot, body).await?;
    let outcomes = acknowledged.outcomes()?;
    acknowledged.refusal(&outcomes)?;

    let mut response = [br#"{"acknowledgement":"#, &acknowledged.acknowledgement[..]].concat();
    let wanted: Vec<_> =
        outcomes.iter().map(|outcome| Rows::of(outcome, acknowledged.is_retry)).collect();
    if wanted.iter().any(|rows| !matches!(rows, Rows::None)) {
        let serving = boot.0.clone();
        let rows = boot.query(move |store| {
            let mut bytes = 0;
            let arrays = wanted.iter().map(|rows| {
                // Past this, an operation gets null, and the caller asks for it alone.
                let array =
                    if bytes < 32 << 20 { rows.fetch(&serving, store)? } else { b"null".to_vec() };
                bytes += array.len();
                Ok(array)
            });
            arrays.collect::<Result<Vec<_>, Error>>()
        });
        response.extend([br#","rows":["#, &rows.await?.join(&b',')[..], b"]"].concat());
    }
    response.push(b'}');
    Ok(json(response))
}

/// Takes a token to the enclave, and waits until it may be acknowledged. Returns both.
pub(super) async fn submit(boot: &Boot, body: Body) -> Answered<(axum::body::Bytes, Acknowledged)> {
    let size = axum::body::HttpBody::size_hint(&body)
        .upper()
        .unwrap_or(u64::MAX)
        .min(MAX_REQUEST_BYTES as u64);
    let overloaded =
        |_| Problem::new(Code::Overloaded, "too many requests are waiting").retry_after(1);
    let _room = IN_FLIGHT.try_acquire_many((size / 1024 + 4) as u32).map_err(overloaded)?;
    let token = read_body(body, MAX_REQUEST_BYTES, BODY_DEADLINE).await?;

    let mut witnessed = boot.witnessed.subscribe();
    let done = boot.pipeline.offer(&Command::Request { token: &token }).await?;
    let (mut answer, mut entry) = (done.answer, done.last_entry);
    let is_retry = matches!(
        answer,
        Answer::Refused { code: Code::RequestReplayed | Code::RequestExpired, .. }
    );
    if is_retry {
        let hash = Jws::parse(&token).map_err(Problem::internal)?.digest();
        if let Some(found) = boot.query(move |store| store.request_entry(hash)).await? {
            answer = boot.pipeline.offer(&Command::Acknowledge { entry: &found }).await?.answer;
            entry = found;
        }
    }

    let deadline = tokio::time::Instant::now() + boot.config.hold;
    let _waiting = matches!(answer, Answer::Held(_)).then(|| Waiting::on(boot));
    while let Answer::Held(code) = answer {
        if tokio::time::timeout_at(deadline, witnessed.changed()).await.is_err() {
            let awaited = match code {
                Code::ClosePending => "the SAR's receipt",
                Code::ErasurePending => "the keys to be destroyed",
                _ => "the verifier",
            };
            let detail = format!(
                "the request took effect, and its acknowledgement waits for {awaited}; send the \
                 same request again"
            );
            return Err(Problem::new(code, detail).retry_after(1));
        }
        answer = boot.pipeline.offer(&Command::Acknowledge { entry: &entry }).await?.answer;
    }
    Ok((token, Acknowledged { acknowledgement: answer.done()?, is_retry }))
}

/// What the host sends beside one result.
enum Rows {
    None,
    Page(Box<gec_records::request::Query>),
    Entries(Vec<u64>),
    Confirmation(gec_records::Uuid),
    Originals(Box<gec_records::request::Query>),
    Completion(gec_records::Uuid),
}

impl Rows {
    /// A replayed read gets no rows: the right that it was granted under may have ended.
    fn of(outcome: &Outcome<'_>, is_retry: bool) -> Self {
        match outcome {
            Outcome::Closed(closed) => Self::Confirmation(closed.session_id),
            Outcome::Erased(erased) => Self::Completion(erased.erasure_id),
            Outcome::Revealable(query) if !is_retry => Self::Originals(Box::new(*query)),
            Outcome::Readable(query) if !is_retry => Self::Page(Box::new(*query)),
            Outcome::Escalations(pending) if !is_retry => {
                Self::Entries(pending.iter().map(|e| e.entry_sequence).collect())
            }
            _ => Self::None,
        }
    }

    fn fetch(&self, serving: &Serving, store: &Store) -> Result<Vec<u8>, Error> {
        let rows: Vec<Vec<u8>> = match self {
            Self::None => return Ok(b"null".to_vec()),
            Self::Originals(query) => privacy::reveal(serving, store, query)?,
            Self::Completion(erasure) => privacy::completion(store, *erasure)?,
            Self::Page(query) => store.page(query)?,
            Self::Entries(sequences) => sequences
                .iter()
                .filter_map(|s| store.entry(*s).transpose())
                .collect::<Result<_, _>>()?,
            Self::Confirmation(session) => store.generated_entry(*session)?.into_iter().collect(),
        };
        Ok([b"[", &rows.join(&b',')[..], b"]"].concat())
    }
}
