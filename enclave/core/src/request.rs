//! A signed request: who sent it, whether they may, and its acknowledgement.

use gec_records::entry::Entry;
use gec_records::event::Event;
use gec_records::event::instance::RequestProcessed;
use gec_records::event::registry::Role;
use gec_records::json::{Json, List, Text};
use gec_records::jws::{Jws, JwsError, TokenType};
use gec_records::outcome::{Acknowledgement, Code, Outcome, OutcomeType, Refused};
use gec_records::request::*;
use gec_records::signature::Field;
use gec_records::{Digest, Name};

use crate::Platform;
use crate::limits::*;
use crate::log::Gec;
use crate::privacy::Marks;
use crate::refusal::{OrRefuse, Refusal, Result};
use crate::scratch::{Array, kept};
use crate::state::Tag;

pub(crate) const DONE: Outcome<'static> = Outcome::Done(Empty {});

/// A principal whose signature on the request has been checked.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub id: Name,
    pub role: Role,
    pub request_hash: Digest,
    pub signature: &'a str,
    /// The hash of the request's `sign_in` token.
    pub sign_in: Option<Digest>,
}

impl<P: Platform> Gec<'_, P> {
    /// Writes the acknowledgement to `out`, or returns what it waits for. A refusal of the whole
    /// request is only counted, so an unauthenticated caller cannot fill the log.
    pub fn request(&mut self, token: &[u8], out: &mut P::Buffer) -> Result<Option<Code>> {
        self.take_request(token, out).inspect_err(|refusal| {
            // That one is an honest caller's retry.
            if refusal.code != Code::RequestReplayed {
                self.memory.refusals.count(refusal.code, self.now);
            }
        })
    }

    fn take_request(&mut self, token: &[u8], out: &mut P::Buffer) -> Result<Option<Code>> {
        require!(
            token.len() <= MAX_REQUEST_BYTES,
            RequestTooLarge,
            "a request is at most {MAX_REQUEST_BYTES} bytes"
        );
        let jws = Jws::parse(token).or_refuse(Code::RequestMalformed, "the request")?;
        let unauthenticated = || {
            refusal!(
                Unauthenticated,
                "the request is not signed by the principal that its `kid` names"
            )
        };
        let (id, principal) = jws
            .header
            .kid
            .0
            .and_then(|id| Some((id, self.state.principals.get(&id)?)))
            .ok_or_else(unauthenticated)?;
        let caller = Caller {
            id,
            role: principal.role,
            request_hash: jws.digest(),
            signature: jws.signature,
            sign_in: None,
        };
        let typ = if caller.role == Role::Transmitter {
            TokenType::SecurityEvent
        } else {
            TokenType::Request
        };
        let mut canonical = P::Buffer::default();
        let claims =
            match jws.verify(typ, &principal.key, &mut P::Buffer::default(), &mut canonical) {
                Err(JwsError::Signature) => return Err(unauthenticated()),
                other => other.or_refuse(Code::RequestMalformed, "the request")?,
            };
        let is_new = !self.state.requests.contains_key(&Tag::from(caller.request_hash));
        require!(is_new, RequestReplayed, "the request has been processed already");

        let mut results = Array::<P::Buffer>::default();
        let issued_at = if caller.role == Role::Transmitter {
            let signal = self.read_signal(claims)?;
            self.check_fresh(&caller, signal.iat, SIGNAL_AGE_SECONDS)?;
            let obeyed = self.obey_signal(&caller, &signal);
            self.keep(obeyed.map(|()| DONE), &mut results)?;
            signal.iat
        } else {
            self.run(&caller, claims, &mut results)?
        };

        let triggers =
            self.state.principals.get(&id).map(|p| p.triggers.clone()).unwrap_or_default();
        let processed = RequestProcessed {
            request_hash: caller.request_hash,
            principal_id: id,
            issued_at,
            witness_required: self.witness_required,
            results: results.read()?,
            triggers: List::new(&triggers),
        };
        self.record(None, Event::RequestProcessed(processed))?;
        let entry = Entry::from_line(self.last_line()).or_refuse(Code::Internal, "own entry")?;
        self.sign_acknowledgement(&entry, &processed, out)
    }

    /// Runs each operation, and returns the request's `iat`.
    fn run(
        &mut self,
        caller: &Caller<'_>,
        claims: Json<'_>,
        results: &mut Array<P::Buffer>,
    ) -> Result<u64> {
        let request: Request<'_> =
            claims.decode().or_refuse(Code::RequestMalformed, "the request")?;
        let instance = self.identity.instance;
        require!(request.aud == instance, WrongAudience, "the request's `aud` must be {instance}");
        self.check_fresh(caller, request.iat, REQUEST_AGE_SECONDS)?;
        let (mut operations, mut listed) =
            (heapless::Vec::<_, MAX_OPERATIONS>::new(), request.operations.iter());
        require!(
            listed.all(|operation| operations.push(operation).is_ok()),
            RequestTooLarge,
            "a request holds at most {MAX_OPERATIONS} operations"
        );
        let count = operations.len();
        require!(count > 0, RequestMalformed, "`operations` is missing or empty");
        let marks = request.personal_data.0.unwrap_or(List::EMPTY);
        require!(
            marks.len() <= MAX_OPERATIONS && marks.iter().all(|mark| mark.operation < count as u64),
            RequestMalformed,
            "`personal_data` has at most {MAX_OPERATIONS} marks, each for an operation of the request"
        );
        let marks: heapless::Vec<Mark<'_>, MAX_OPERATIONS> = marks.iter().collect();
        let sign_in = request.sign_in.0.map(|token| Digest::of(token.as_bytes()));
        let caller = Caller { sign_in, ..*caller };
        let last_step = self.platform.steps().saturating_add(STEPS_IN_A_REQUEST);
        for (place, operation) in (0..).zip(operations.iter().copied()) {
            let mut scratch = P::Buffer::default();
            self.marks.by_agent = caller.role == Role::Agent;
            let own_marks = marks.iter().filter(|m| m.operation == place);
            let ready = self.prepare(operation, own_marks, results, last_step);
            let outcome = ready.and_then(|()| self.operate(&caller, operation, &mut scratch));
            let kept = self.keep(outcome, results);
            self.marks = Marks::default();
            kept?;
        }
        Ok(request.iat)
    }

    /// Checks that the request has room for another operation, and takes up its marks.
    fn prepare<'m>(
        &mut self,
        operation: Json<'_>,
        marks: impl Iterator<Item = &'m Mark<'m>>,
        results: &Array<P::Buffer>,
        last_step: u64,
    ) -> Result {
        require!(
            self.platform.steps() <= last_step,
            RequestTooLarge,
            "the operations so far took all the work that one request may; send the rest apart"
        );
        require!(
            results.size() < RESULT_BYTES,
            RequestTooLarge,
            "the results so far fill the acknowledgement"
        );
        require!(
            self.sealed_bytes < SEALED_BYTES,
            RequestTooLarge,
            "the operations so far hold all the personal data that one request may"
        );
        check_size(operation)?;
        let mut marks = marks.peekable();
        if marks.peek().is_some() {
            let stripped = self.strip_operation(operation)?;
            let marked: Json<'_> = stripped.as_ref().map_or(Ok(operation), |it| kept(it))?;
            let arguments = marked.members().next().map_or(Json::NULL, |(_, its)| its);
            marks.try_for_each(|mark| self.marks.add(mark, arguments))?;
        }
        self.check_findings(operation)
    }

    /// A request that is stale could be anyone's copy, so only a fresh one counts towards the rate.
    fn check_fresh(&mut self, caller: &Caller<'_>, iat: u64, max_age: u64) -> Result {
        let now = self.now;
        let forgotten = self.state.principals.get(&caller.id).map_or(0, |p| p.forgotten_up_to);
        let window =
            now.seconds().saturating_sub(max_age)..=now.plus_seconds(CLOCK_SKEW_SECONDS).seconds();
        require!(
            window.contains(&iat) && iat > forgotten,
            RequestExpired,
            "`iat` is {iat}, which is too far from the GEC's time, {now}; check the clock and \
             sign again"
        );
        self.check_rate(caller.id)
    }

    /// Acknowledges a request again, or at last, from its entry.
    pub fn acknowledge(&self, line: &[u8], out: &mut P::Buffer) -> Result<Option<Code>> {
        let entry = Entry::from_line(line).or_refuse(Code::RecordInvalid, "the entry")?;
        let payload = entry.check().or_refuse(Code::RecordInvalid, "the entry")?;
        let Ok(Event::RequestProcessed(processed)) = payload.event() else {
            return Err(refusal!(RecordInvalid, "the entry is not that of a request"));
        };
        let known = self.state.requests.get(&Tag::from(processed.request_hash));
        require!(
            known.is_some_and(|known| known.chain_hash == entry.chain_hash.into()),
            RequestReplayed,
            "the request took effect at entry {}, too long ago to be acknowledged again",
            entry.sequence
        );
        self.sign_acknowledgement(&entry, &processed, out)
    }

    fn sign_acknowledgement(
        &self,
        entry: &Entry<'_>,
        processed: &RequestProcessed<'_>,
        out: &mut P::Buffer,
    ) -> Result<Option<Code>> {
        // GAR 6.1 and 10.3: the SAR and its receipt come before the confirmation.
        for result in processed.results.elements().filter(|_| processed.witness_required) {
            let ends = [OutcomeType::Closed, OutcomeType::Erased];
            let is_end = ends.iter().any(|kind| result.get(kind.as_str()).is_some());
            let awaited = match is_end.then(|| result.decode()) {
                Some(Ok(Outcome::Closed(closed))) => closed.session_id,
                Some(Ok(Outcome::Erased(erased))) => erased.erasure_id,
                _ => continue,
            };
            if self.state.session_numbers.contains_key(&awaited) {
                return Ok(Some(Code::ClosePending));
            }
            if self.state.erasures.contains_key(&awaited) {
                return Ok(Some(Code::ErasurePending));
            }
            if self.state.unwitnessed.iter().any(|(_, id)| *id == awaited) {
                return Ok(Some(Code::WitnessPending));
            }
        }
        if self.awaits_witness(entry.sequence, processed.witness_required) {
            return Ok(Some(Code::WitnessPending));
        }
        let acknowledgement = Acknowledgement {
            gec_instance_id: self.identity.instance,
            request_hash: processed.request_hash,
            sequence: entry.sequence,
            chain_hash: entry.chain_hash,
            acknowledged_at: entry.timestamp,
            results: processed.results,
            triggers: processed.triggers,
        };
        *out = self.write(&acknowledgement, Some(Field::Kernel))?;
        Ok(None)
    }

    /// Adds an operation's result. Only the core's own fault ends the request.
    fn keep(&mut self, outcome: Result<Outcome<'_>>, results: &mut Array<P::Buffer>) -> Result {
        let Refusal { code, detail } = match outcome {
            Ok(outcome) => return results.push(&outcome),
            Err(fault) if fault.code == Code::Internal => return Err(fault),
            Err(refusal) => refusal,
        };
        if code == Code::Forbidden || code.status() == 401 {
            self.memory.refusals.count(code, self.now);
        }
        results.push(&Outcome::Refused(Refused { code, detail: Text::new(&self.mask(&detail)?) }))
    }
}

fn check_size(operation: Json<'_>) -> Result {
    let size = operation.as_bytes().len();
    if size <= OPERATION_BYTES || operation.get(OperationType::ChangeList.as_str()).is_some() {
        return Ok(());
    }
    let content = operation.raw_members().find_map(|(_, its)| its.get("output")?.get("content"));
    let content = content.map_or(0, |content| content.as_bytes().len());
    require!(
        size.saturating_sub(content) <= OPERATION_BYTES && content <= MAX_CONTENT_BYTES,
        RequestTooLarge,
        "an operation is at most {OPERATION_BYTES} bytes, and an output's `content` \
         {MAX_CONTENT_BYTES} more"
    );
    Ok(())
}
