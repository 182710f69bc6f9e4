//! `POST /v1/requests`: a signed request in, its signed acknowledgement out.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::extract::Request;
use gec_os::lock;
use gec_records::json::Json;
use gec_records::jws::Jws;
use gec_records::outcome::{Code, Outcome, OutcomeType};
use gec_records::request::MAX_REQUEST_BYTES;
use gec_records::wire::Command;
use gec_transport::budget::MemoryBudget;
use gec_transport::problem::Problem;
use gec_transport::server::Peer;

use super::rows::{self, Rows};
use super::{Answered, BODY_DEADLINE, Boot, json};
use crate::link::Answer;
use crate::pipeline::Done;
use crate::serving::Serving;

/// For requests and their acknowledgements.
static REQUESTS: LazyLock<MemoryBudget> =
    LazyLock::new(|| MemoryBudget::new(32 << 20, "too many large requests are in progress"));

/// Half of the server's connections, so that a verifier that is down does not stop other callers.
const MAX_HELD: usize = 256;
/// Each held caller asks the enclave again when the witness advances. Beyond a few, each adds a
/// pause for all, so that their asking does not crowd out the work that they wait for.
const HELD_WITHOUT_PAUSE: usize = 32;
const PAUSE_FOR_EACH: Duration = Duration::from_millis(2);

pub(super) struct Acknowledged {
    pub acknowledgement: Vec<u8>,
    pub is_retry: bool,
}

impl Acknowledged {
    /// One for each operation. A request of which all were refused is an error, with its proof.
    pub fn results(&self) -> Answered<Vec<Json<'_>>> {
        let json = Json::assume_canonical(&self.acknowledgement).map_err(Problem::internal)?;
        let results = json.get("results").ok_or_else(|| Problem::internal("no results came"))?;
        let results: Vec<_> = results.elements().collect();
        if results.iter().all(|result| kind_of(*result) == Some(OutcomeType::Refused))
            && let Some(first) = results.first()
            && let Outcome::Refused(first) = first.decode().map_err(Problem::internal)?
        {
            let proof: serde_json::Value =
                serde_json::from_slice(&self.acknowledgement).map_err(Problem::internal)?;
            return Err(Problem::new(first.code, first.detail).with("acknowledgement", proof));
        }
        Ok(results)
    }
}

/// A result is an object whose one member is named for its kind, so most need not be decoded.
pub(super) fn kind_of(result: Json<'_>) -> Option<OutcomeType> {
    OutcomeType::parse(result.as_str().split('"').nth(1)?)
}

pub(super) async fn post(boot: Boot, request: Request) -> Answered {
    let (_, acknowledged) = submit(&boot, request).await?;
    let results = acknowledged.results()?.into_iter();
    let wanted: Vec<_> =
        results.map(|result| Rows::of(result, acknowledged.is_retry)).collect::<Answered<_>>()?;

    let mut answer = [br#"{"acknowledgement":"#, &acknowledged.acknowledgement[..], b"}"].concat();
    if wanted.iter().all(|rows| matches!(rows, Rows::None)) {
        return Ok(json(REQUESTS.hold(answer)));
    }
    let mut share = REQUESTS.share();
    share.set(answer.len());
    answer.pop();
    drop(acknowledged);
    Ok(json(rows::append(&boot, answer, wanted).await?))
}

/// Takes a token to the enclave, and waits until it may be acknowledged. Returns both.
pub(super) async fn submit(boot: &Boot, request: Request) -> Answered<(Bytes, Acknowledged)> {
    let peer = request.extensions().get::<Arc<Peer>>().cloned();
    REQUESTS.check_overfilled()?;
    boot.check_backlog()?;
    boot.pipeline.check_room()?;
    let (token, mut share) =
        REQUESTS.read_body(request.into_body(), MAX_REQUEST_BYTES, BODY_DEADLINE).await?;
    boot.check_backlog()?;

    let mut witnessed = boot.witnessed.subscribe();
    let Done { mut answer, size, last_entry: mut entry } =
        offer(boot, &token, peer.as_deref()).await?;
    let is_retry = matches!(
        answer,
        Answer::Refused { code: Code::RequestReplayed | Code::RequestExpired, .. }
    );
    if is_retry {
        let hash = Jws::parse(&token).map_err(Problem::internal)?.digest();
        if let Some(found) = boot.query(move |store| store.request_entry(hash)).await? {
            answer = boot.pipeline.follow_up(Command::Acknowledge { entry: &found }).await?.answer;
            entry = found;
        }
    }
    share.set(token.len() + entry.len());

    let deadline = tokio::time::Instant::now() + boot.config.hold;
    let mut waiting = None;
    // Nothing is released before its own entry is witnessed. A retry's entry is further back.
    let least = if is_retry { 0 } else { size };
    while let Answer::Held(code) = answer {
        waiting = waiting.or_else(|| Waiting::on(boot, code));
        let advanced = async {
            let crowd = boot.waiting.load(SeqCst).saturating_sub(HELD_WITHOUT_PAUSE);
            if crowd > 0 {
                tokio::time::sleep(PAUSE_FOR_EACH * crowd as u32).await;
            }
            while witnessed.changed().await.is_ok()
                && *witnessed.borrow_and_update() < least
                && !boot.has_ended()
            {}
        };
        // A timeout does not fire on what is ready, and under load the witness always has advanced.
        let is_late = tokio::time::Instant::now() >= deadline;
        if waiting.is_none()
            || is_late
            || tokio::time::timeout_at(deadline, advanced).await.is_err()
        {
            return Err(pending(code));
        }
        answer = boot.pipeline.follow_up(Command::Acknowledge { entry: &entry }).await?.answer;
    }
    Ok((token, Acknowledged { acknowledgement: answer.done()?, is_retry }))
}

/// Offers a token to the enclave, unless its source has lately failed authentication too often.
async fn offer(serving: &Serving, token: &[u8], peer: Option<&Peer>) -> Answered<Done> {
    let command = Command::Request { token };
    let Some(peer) = peer else { return Ok(serving.pipeline.offer(&command).await?) };
    let claimed = || Jws::parse(token).ok().and_then(|jws| jws.header.kid.0);
    // Nobody else can send on its connection, so no forger can lock out a caller who keeps one.
    let was_proven = peer.is_proven.load(SeqCst);
    if !was_proven
        && let Some(wait) =
            lock(&serving.unauthenticated).wait(peer.address, claimed(), Instant::now())
    {
        let detail = "too many requests from this address have failed authentication";
        return Err(Problem::new(Code::RateLimited, detail).retry_after(wait.as_secs() + 1));
    }
    let done = serving.pipeline.offer(&command).await?;
    match done.answer {
        Answer::Refused { code, .. } if code == Code::Unauthenticated || claimed().is_none() => {
            peer.is_proven.store(false, SeqCst);
            lock(&serving.unauthenticated).failed(peer.address, claimed(), Instant::now());
        }
        // A request that is refused as stale or repeated could be anyone's copy.
        Answer::Done(_) | Answer::Held(_) if !was_proven => {
            peer.is_proven.store(true, SeqCst);
            lock(&serving.unauthenticated).was_authentic(peer.address, claimed());
        }
        _ => {}
    }
    Ok(done)
}

fn pending(code: Code) -> Problem {
    let awaited = match code {
        Code::ClosePending => "the SAR's receipt",
        Code::ErasurePending => "the keys to be destroyed",
        _ => "the verifier",
    };
    let detail = format!(
        "the request took effect, and its acknowledgement waits for {awaited}; send the same \
         request again"
    );
    Problem::new(code, detail)
}

/// Keeps the workers from pausing to batch while a caller waits for them.
struct Waiting<'a>(&'a Serving);

impl<'a> Waiting<'a> {
    /// None if too many wait already.
    fn on(serving: &'a Serving, code: Code) -> Option<Self> {
        let (others, waiting) = (serving.waiting.fetch_add(1, SeqCst), Self(serving));
        // A close has nothing to gain from the witness until its SAR is in the log.
        if code == Code::ClosePending {
            serving.wake.index.wake()
        } else {
            serving.hurry()
        }
        (others < MAX_HELD).then_some(waiting)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, SeqCst);
    }
}
