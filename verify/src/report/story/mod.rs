//! What the report tells of a log, gathered while it is verified and bounded in size.

mod describe;
mod graph;
mod timeline;

use std::collections::{BTreeMap, HashMap};

use gec_records::Time;
use gec_records::alert::Severity;
use gec_records::anchors::RootOfTrust;
use gec_records::event::{Event, EventType};
use gec_records::key::KeyId;
use gec_records::retention::Stub;
use gec_records::signature::{Field, Label};

pub use self::describe::{TEXT_BYTES, moment, words};
pub use self::graph::{Graph, Kind, Node};
pub use self::timeline::{Session, Timelines};
use crate::log::{Attested, Observer, Step};

/// Of each table.
const LISTED: usize = 1_000;

/// The first rows of a table, and how many more there were.
pub struct Capped<T> {
    pub rows: Vec<T>,
    pub more: u64,
}

impl<T> Default for Capped<T> {
    fn default() -> Self {
        Self { rows: Vec::new(), more: 0 }
    }
}

impl<T> Capped<T> {
    fn push(&mut self, row: impl FnOnce() -> T) {
        if self.rows.len() < LISTED { self.rows.push(row()) } else { self.more += 1 }
    }
}

pub struct Row {
    pub entry: u64,
    pub at: Time,
    pub session: Option<u64>,
    pub what: String,
}

impl Row {
    fn of(step: &Step<'_>) -> Self {
        let (entry, at, session) =
            (step.sequence, step.payload.recorded_at, step.payload.session.0);
        Self { entry, at, session, what: describe::describe(&step.event) }
    }
}

/// Starts of the GEC in a row that had the same root, image and key.
pub struct Boots {
    pub identity: Identity,
    pub count: u64,
    pub at: Time,
    pub first_entry: u64,
    pub last_entry: u64,
}

#[derive(PartialEq)]
pub struct Identity {
    pub root_of_trust: RootOfTrust,
    pub image: Option<String>,
    pub key: KeyId,
    pub label: Label,
}

#[derive(Default)]
pub struct Story {
    pub boots: Capped<Boots>,
    pub timelines: Timelines,
    pub graph: Graph,
    /// From when to when. One that has no end was open when the log ended.
    pub gaps: Capped<(Time, Option<Time>)>,
    pub notices: Capped<Row>,
    /// Kept apart, so that many mild alerts crowd out no grave one.
    pub alerts: BTreeMap<Severity, Capped<Row>>,
    /// With legal holds.
    pub erasures: Capped<Row>,
    pub expiries: Capped<Row>,
    pub changes: Capped<Row>,
    pub period: Option<(Time, Time)>,
    /// Expired entries count too.
    counts: HashMap<EventType, u64>,
}

impl Observer for Story {
    fn take(&mut self, step: &Step<'_>, attested: Option<&Attested>) {
        use EventType::*;
        let (kind, row) = (step.payload.event_type, || Row::of(step));
        if let (Event::EnclaveAttested(record), Some(attested)) = (&step.event, attested) {
            self.attest(step, attested, record.renewal);
        }
        self.pass(step.sequence, step.payload.recorded_at, kind);
        // An ALE that has both signatures was told when it was proposed.
        let signed = |field: Field| step.payload.record.get(field.as_str()).is_some();
        if kind.is_ale() && signed(Field::Gec) && signed(Field::KiaVerifier) {
            return;
        }
        self.timelines.take(step);
        self.graph.take(step, &self.timelines);
        self.measure_gap(step);
        match (kind, &step.event) {
            (_, Event::AlertFired(alert)) => {
                self.alerts.entry(alert.alert_severity).or_default().push(row);
            }
            (AttestationLost | AttestationGapWarning | VerifierNotice | Reattested, _) => {
                self.notices.push(row);
            }
            (ErasureRequested | ErasureCompleted | LegalHoldPlaced | LegalHoldReleased, _) => {
                self.erasures.push(row);
            }
            (RecordsExpired | DataKeysExpired, _) => self.expiries.push(row),
            _ if kind >= AleProposed || kind == Redaction || is_bookkeeping(kind) => {}
            _ if step.payload.session.0.is_none() => self.changes.push(row),
            _ => {}
        }
    }

    fn take_stub(&mut self, stub: &Stub<'_>) {
        self.pass(stub.sequence, stub.timestamp, stub.event_type);
        self.timelines.take_stub(stub);
    }
}

impl Story {
    pub fn count(&self, kind: EventType) -> u64 {
        self.counts.get(&kind).copied().unwrap_or(0)
    }

    fn pass(&mut self, entry: u64, at: Time, kind: EventType) {
        *self.counts.entry(kind).or_default() += 1;
        self.period = Some((self.period.map_or(at, |(from, _)| from), at));
        if let Some(boots) = self.boots.rows.last_mut().filter(|_| self.boots.more == 0) {
            boots.last_entry = entry;
        }
    }

    fn attest(&mut self, step: &Step<'_>, attested: &Attested, is_renewal: bool) {
        let identity = Identity {
            root_of_trust: attested.root_of_trust,
            image: attested.image.clone(),
            key: attested.signatory.id,
            label: attested.signatory.label,
        };
        let (entry, at) = (step.sequence, step.payload.recorded_at);
        match self.boots.rows.last_mut().filter(|_| self.boots.more == 0) {
            Some(last) if last.identity == identity => last.count += u64::from(!is_renewal),
            None if is_renewal && self.boots.more > 0 => {}
            _ => self.boots.push(|| Boots {
                identity,
                count: 1,
                at,
                first_entry: entry,
                last_entry: entry,
            }),
        }
    }

    fn measure_gap(&mut self, step: &Step<'_>) {
        let gap = match &step.event {
            Event::AttestationLost(_) => (step.payload.recorded_at, None),
            Event::Reattested(ale) => (ale.gap_start, Some(ale.occurred_at)),
            Event::AttestationGapWarning(warning) => (warning.gap_start, Some(warning.gap_end)),
            _ => return,
        };
        match (self.gaps.rows.last_mut(), gap) {
            (Some((_, None)), (_, None)) => {}
            (Some(open @ (_, None)), (from, to)) => *open = (from.min(open.0), to),
            // Each agent's recovery measures the gap again, and the first speaks for it.
            (Some((_, Some(end))), (from, Some(_))) if from < *end => {}
            (Some(last), _) if *last == gap => {}
            (_, (_, Some(_))) if self.gaps.more > 0 => {}
            _ => self.gaps.push(|| gap),
        }
    }
}

fn is_bookkeeping(kind: EventType) -> bool {
    use EventType::*;
    matches!(
        kind,
        RequestProcessed
            | EnclaveAttested
            | ObjectCreated
            | ObjectArchived
            | CommitmentVerified
            | SarScittSubmitted
            | AlertDelivered
            | PtdQueried
            | AcgpRecord
            | SignedIn
    )
}
