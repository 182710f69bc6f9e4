//! The result of a verification, as JSON and in plain words.

use std::fmt::{self, Display};

use gec_records::anchors::RootOfTrust;
use gec_records::key::KeyId;
use gec_records::{Digest, Time};
use serde::{Deserialize, Serialize};

use crate::Assurance;
use crate::finding::{Code, Disclosure, Finding, Topic, Warning};
use crate::inquiry::{Extent, Outcome};

const UNREAD_FILES: &str =
    "The export's own trust.json, report.html and compliance.json. They were not read.";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counts {
    pub entries: u64,
    /// Those that were checked: of records, SARs, results, statements, receipts and the checkpoint.
    pub signatures: u64,
    /// Of `signatures`, those that stand inside an entry's record or a SAR.
    pub signed_records: u64,
    pub attestations: u64,
    pub sessions: u64,
    /// Of `sessions`, those that a source reported and the GEC did not decide.
    pub reported_sessions: u64,
    /// Of `sessions`, those that are open or wait for a receipt.
    pub unfinished_sessions: u64,
    pub sars: u64,
    pub alerts: u64,
    pub ales: u64,
    pub envelopes: u64,
    /// Those that were completed.
    pub erasures: u64,
    /// Keys of envelopes, by erasure or by age.
    pub keys_destroyed: u64,
    pub payloads_expired: u64,
    /// Of `sessions`, those whose steps could not be checked, because some have expired.
    pub expired_sessions: u64,
    /// `RECORDS_EXPIRED` entries whose payloads are all still there. A package cannot tell.
    pub unexpired_evidence: u64,
    /// The GEC's decisions that were made again, and those that could not be: a policy read what was
    /// redacted, an entry has expired, or the record does not show all that they turned on.
    pub decisions_replayed: u64,
    pub decisions_redacted: u64,
    pub decisions_expired: u64,
    pub decisions_unknown: u64,
    /// People's decisions, and root mandates, by whether their own signatures were checked.
    pub approvals_checked: u64,
    pub approvals_unchecked: u64,
    pub mandates_checked: u64,
    pub mandates_unchecked: u64,
    /// Those that the reader gave.
    pub acknowledgements: u64,
}

/// The entries that the export of a period has in full.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Period {
    pub first_entry: u64,
    pub entries: u64,
    /// The times of its first and last entries. Others of the same millisecond may lie outside.
    pub starts_at: Option<String>,
    pub ends_at: Option<String>,
    /// The entry before which no context is missing, where no earlier verdict speaks for that.
    pub context_checked_to: Option<u64>,
    /// Sessions that opened before it, and so could not be followed.
    pub earlier_sessions: u64,
}

/// The verdict that another carries on from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Earlier {
    pub entries: u64,
    pub witnessed_at: String,
    pub fingerprint: String,
    /// Whether the trust file has gained something since.
    pub trust_has_grown: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// True exactly when there are no findings.
    pub valid: bool,
    pub assurance: Assurance,
    /// The weakest of all attestations.
    pub root_of_trust: RootOfTrust,
    pub gec_instance_id: Option<String>,
    /// Whether only the sessions of one scope were in view.
    pub is_package: bool,
    pub period: Option<Period>,
    pub carried_on_from: Option<Earlier>,
    /// What a later verdict can carry on from, if that was asked for and this one is valid.
    #[serde(skip)]
    pub state: Option<Vec<u8>>,
    pub state_fingerprint: Option<String>,
    /// When the verifier cosigned the checkpoint. Nothing is known of later entries.
    pub witnessed_at: Option<String>,
    /// Whether it is the newest, if a checkpoint that the reader fetched tells.
    pub is_newest: Option<bool>,
    pub findings: Vec<Finding>,
    pub unlisted_findings: u64,
    pub warnings: Vec<Warning>,
    pub unlisted_warnings: u64,
    pub holds: Vec<String>,
    pub not_checked: Vec<String>,
    pub counts: Counts,
    #[serde(skip)]
    trust_came_with_record: bool,
}

impl Verdict {
    pub(crate) fn new(outcome: Outcome, assurance: Assurance) -> Self {
        let failed: Vec<_> = outcome.findings.codes().map(Code::topic).collect();
        let holds = claims(&outcome).filter(|(topic, _)| !failed.contains(topic));
        let (holds, not_checked) = (holds.map(|(_, claim)| claim).collect(), limits(&outcome));
        let (mut findings, unlisted_findings) = outcome.findings.finish();
        let (warnings, unlisted_warnings) = outcome.warnings.finish();
        // The earliest fault is usually the cause of the others.
        findings.sort_by_key(|finding| finding.place.entry.unwrap_or(u64::MAX));
        let state = outcome.state.filter(|_| findings.is_empty());
        Self {
            period: outcome.period,
            carried_on_from: outcome.earlier,
            state_fingerprint: state.as_deref().map(|state| Digest::of(state).to_string()),
            state,
            valid: findings.is_empty(),
            assurance,
            is_newest: outcome.newest.map(|(is_newest, _)| is_newest),
            root_of_trust: outcome.root_of_trust,
            gec_instance_id: outcome.instance.as_ref().map(KeyId::to_string),
            is_package: outcome.extent == Extent::Scope,
            witnessed_at: outcome.witnessed_at.as_ref().map(Time::to_string),
            findings,
            unlisted_findings,
            warnings,
            unlisted_warnings,
            holds,
            not_checked,
            counts: outcome.counts,
            trust_came_with_record: false,
        }
    }

    pub fn has(&self, code: Code) -> bool {
        self.findings.iter().any(|finding| finding.code == code)
    }

    pub(crate) fn doubt_trust(&mut self) {
        self.trust_came_with_record = true;
        self.not_checked.retain(|limit| limit != UNREAD_FILES);
        let doubt = "Whose record this is. The trust file came with it, so the verdict shows only \
                     that the two agree. Get the trust file separately, and verify again.";
        self.not_checked.insert(0, doubt.into());
    }

    /// What a valid verdict says of the record, and no more.
    pub(crate) fn meaning(&self) -> String {
        let warns_of = |code| self.warnings.iter().any(|warning| warning.code == code);
        let (state, gap) = if warns_of(Disclosure::LossDeclared) {
            ("unaltered", " Part of it was declared lost.")
        } else if warns_of(Disclosure::UncleanRestart) {
            ("unaltered", " Entries before a restart could be missing.")
        } else {
            ("whole and unaltered", "")
        };
        let basis = match (self.assurance.is_independent(), self.trust_came_with_record) {
            (false, _) => ", if you believe its operator",
            (true, true) => ", if you believe the trust file that came with it",
            (true, false) => "",
        };
        let reach = match (&self.carried_on_from, &self.period) {
            (Some(Earlier { entries, .. }), _) => {
                format!(" Its first {entries} entries rest on your earlier verdict.")
            }
            (None, Some(_)) => " It holds only one period of the log.".to_owned(),
            (None, None) => String::new(),
        };
        format!("record is {state}{basis}.{reach}{gap}")
    }

    pub(crate) fn headline(&self) -> String {
        match (self.valid, self.warnings.is_empty()) {
            (false, _) => "NOT VALID: this record failed verification. Do not rely on it.".into(),
            (true, true) => format!("VALID: this {}", self.meaning()),
            (true, false) => format!("VALID: this {} Read its warnings.", self.meaning()),
        }
    }

    pub(crate) fn root_in_words(&self) -> &'static str {
        match self.root_of_trust {
            RootOfTrust::None => {
                "Nothing proves which code made some or all of these records: whoever ran the \
                 machine could have held the signing key."
            }
            RootOfTrust::Emulated => {
                "The TPM or the processor was emulated in software. That proves the protocol, not \
                 secrecy: whoever ran the machine could have read the signing key."
            }
            RootOfTrust::Provider => {
                "A cloud's software TPM measured the code. That rests on the provider, who could \
                 have read the signing key."
            }
            RootOfTrust::Tpm => {
                "A hardware TPM measured the code. It does not encrypt \
                 memory, so it does not protect the key from whoever controls the machine."
            }
            RootOfTrust::SevSnp => {
                "An AMD SEV-SNP processor measured the code and encrypted its memory."
            }
        }
    }

    fn holds_heading(&self) -> &'static str {
        if self.valid {
            "What holds"
        } else {
            "No fault was found here, but this may rest on what failed"
        }
    }
}

/// What may be said of each topic that was examined, if it has no finding.
fn claims(outcome: &Outcome) -> impl Iterator<Item = (Topic, String)> {
    let Counts { entries, signatures, attestations, sessions, sars, ales, .. } = outcome.counts;
    let Counts { envelopes, erasures, keys_destroyed, payloads_expired, .. } = outcome.counts;
    let erased = (envelopes + erasures + keys_destroyed > 0).then(|| {
        format!(
            "Each envelope of encrypted data is well formed, and the GEC signed for each key that \
             was destroyed (envelopes: {envelopes}, keys: {keys_destroyed}, erasures: {erasures})."
        )
    });
    let cosigned = outcome.witnessed_at.map(|at| {
        format!(
            "The GEC signed a checkpoint over these entries, and the verifier cosigned it at {at}."
        )
    });
    let newest = outcome.newest.filter(|(is_newest, _)| *is_newest).map(|(_, at)| {
        format!(
            "This record is the newest, going by the checkpoint that you fetched, cosigned at {at}."
        )
    });
    let counted =
        |count: u64, claim: &str| (count > 0).then(|| format!("{claim} ({count} checked)."));
    let kept =
        if outcome.counts.expired_sessions > 0 { ", as far as they have not expired" } else { "" };
    let package = "The Audit Package is signed, belongs to the witnessed log, and accounts for \
                   every session number in its scope.";
    let period = outcome.period.as_ref().and_then(|period| {
        let (first, last) =
            (period.first_entry, (period.first_entry + period.entries).checked_sub(1)?);
        let (from, to) = period.starts_at.as_ref().zip(period.ends_at.as_ref())?;
        Some(format!(
            "No entry is missing between entry {first}, of {from}, and entry {last}, of {to}."
        ))
    });
    let continued = outcome.earlier.as_ref().map(|Earlier { entries, witnessed_at, .. }| {
        format!(
            "The log continues the {entries} entries of your earlier verdict, cosigned at \
             {witnessed_at}. The counts, the warnings and whom it rests on include those."
        )
    });
    let claims = [
        (Topic::Log, continued),
        (Topic::Log, period),
        (Topic::Log, counted(entries, "Each entry matches its hashes and stands in its place")),
        (Topic::Checkpoint, cosigned),
        (
            Topic::Attestation,
            counted(
                attestations,
                "Each key is certified by a trusted verifier, and its evidence meets the trust \
                 file",
            ),
        ),
        (
            Topic::Signatures,
            counted(signatures, "Each signature is by the right key, with the right label"),
        ),
        (
            Topic::Sessions,
            counted(
                sessions,
                &format!(
                    "Each session has its number, its alerts and its commitment records{kept}"
                ),
            ),
        ),
        (
            Topic::Sars,
            counted(
                sars,
                &format!(
                    "Each Session Audit Record has a transparency receipt, and agrees with its \
                     session's entries{kept}"
                ),
            ),
        ),
        (
            Topic::Lifecycle,
            counted(
                ales,
                match outcome.extent {
                    Extent::Period => {
                        "Each change of authority is signed, and follows from its cause if that is in the period"
                    }
                    _ => "Each change of authority follows from its cause and is duly signed",
                },
            ),
        ),
        (
            Topic::Expiry,
            counted(
                payloads_expired,
                "Each entry whose content was deleted was old enough, and the GEC signed for its \
                 expiry",
            ),
        ),
        (Topic::Erasure, erased),
        (Topic::Checkpoint, newest),
        (
            Topic::Approvals,
            counted(
                outcome.counts.approvals_checked,
                "Each signed decision covers what the person was shown, under the key that they had then",
            ),
        ),
        (
            Topic::Decisions,
            counted(
                outcome.counts.decisions_replayed,
                "Each decision that could be made again came out the same",
            ),
        ),
        (
            Topic::Acknowledgements,
            counted(
                outcome.counts.acknowledgements,
                "The record holds each acknowledgement that you gave",
            ),
        ),
        (Topic::Package, outcome.has_package.then(|| package.to_owned())),
    ];
    claims.into_iter().filter_map(|(topic, claim)| Some((topic, claim?)))
}

fn limits(outcome: &Outcome) -> Vec<String> {
    let (is_package, attested) =
        (outcome.extent == Extent::Scope, outcome.root_of_trust != RootOfTrust::None);
    let later = match outcome.witnessed_at {
        Some(at) => format!(
            "Whether the log went on after {at}. Fetch the newest checkpoint from the verifier or a witness, and give it with --checkpoint."
        ),
        None => "When the log ended: no trusted verifier vouches for it.".to_owned(),
    };
    let counts = outcome.counts;
    let skipped = format!(
        "The steps of sessions in which entries have expired ({} of {}). Their intents, permits \
         and commitment records were not matched, and their Session Audit Records were not counted \
         again. Each record's hash, signature, receipt and number were still checked.",
        counts.expired_sessions, counts.sessions
    );
    let limits = [
        (
            true,
            "Anything that an agent did without asking the GEC, and whether what it reported was \
             true.",
        ),
        (
            true,
            "The signatures on callers' requests. The GEC checked those, and the log records the result.",
        ),
        (
            attested,
            "That each quote was fresh, and that its key lives in the certified TPM. Only the \
             verifier could check that, and its signed result says it did.",
        ),
        (!attested, "Which code ran: not every key has evidence from a platform that holds."),
        (
            outcome.counts.reported_sessions > 0,
            "The decisions in reported sessions. A registered source made them, and the GEC only \
             recorded and audited them.",
        ),
        (counts.expired_sessions > 0, &skipped),
        (
            counts.payloads_expired > 0,
            "What expired entries said, and whether a longer window or a legal hold applied to \
             them. Their types and dates rest on the GEC's signature, and their age was checked \
             against the shortest window for each type.",
        ),
        (
            counts.envelopes > 0,
            "What the envelopes hold, and whether all personal data was found and put in one.",
        ),
        (
            counts.keys_destroyed + counts.erasures > 0,
            "That no copy of a destroyed key was kept, and that the host showed the GEC every key \
             of an erased person. Nobody can prove that from outside.",
        ),
        (
            is_package && counts.keys_destroyed + counts.payloads_expired > 0,
            "The requests and totals of erasures, and the digest over each run of expiry. They \
             reach outside the scope, so they rest on the enclave's signature on the package.",
        ),
        (
            is_package,
            "Entries outside the package's scope. That none inside it was left out rests on the enclave's signature and on each Session Audit Record.",
        ),
        (
            is_package,
            "Attestation renewals, permits against expiry and incidents, and the recoveries, \
             causal parents and excluded sessions that lie outside the scope. An export shows \
             those.",
        ),
        (!is_package, UNREAD_FILES),
    ];
    let applicable = limits.into_iter().filter(|(applies, _)| *applies);
    let later = outcome.newest.is_none().then_some(later);
    let uncompared = outcome.uncompared.iter();
    let uncompared = uncompared.map(|(file, why)| format!("The checkpoint in {file}: {why}."));
    later
        .into_iter()
        .chain(uncompared)
        .chain(limits_of_reach(outcome))
        .chain(applicable.map(|(_, limit)| limit.to_owned()))
        .collect()
}

/// What a period or an earlier verdict leaves unchecked.
fn limits_of_reach(outcome: &Outcome) -> Vec<String> {
    let mut limits = Vec::new();
    if let Some(Earlier { entries, fingerprint, trust_has_grown, .. }) = &outcome.earlier {
        limits.push(format!(
            "The first {entries} entries and their files were not checked again, nor whether they \
             are still kept or expired too early. They rest on the earlier verdict whose state has \
             the fingerprint {fingerprint}."
        ));
        limits.extend(trust_has_grown.then(|| {
            "Those entries against what your trust file has gained since, such as an approver's \
             card or a witness."
                .to_owned()
        }));
    } else if let Some(period) = &outcome.period {
        limits.push(
            "Entries outside the period, and what turns on them: permits during a lost \
             attestation, the states of objects, histories, constraints, sanctions, causal parents, \
             the alerts that belong to no session, gap warnings, and recoveries and erasures that \
             began earlier. Carry on from a verdict on what came before, or verify a whole export."
                .to_owned(),
        );
        let since =
            period.context_checked_to.map_or(String::new(), |at| format!(" after entry {at}"));
        limits.push(format!(
            "Whether a boot, a policy, a notice or a change to the registry was left out{since}, \
             outside the period."
        ));
        limits.extend((period.earlier_sessions > 0).then(|| {
            format!(
                "The steps of sessions that opened before the period ({}). Their entries' hashes \
                 and signatures, and their Session Audit Records' receipts, were still checked.",
                period.earlier_sessions
            )
        }));
    }
    if let count @ 1.. = outcome.acknowledgements_left_out {
        limits.push(format!(
            "{count} of your acknowledgements: their entries are not in this export."
        ));
    }
    limits
}

fn list(
    f: &mut fmt::Formatter<'_>,
    heading: &str,
    items: &[impl Display],
    more: u64,
) -> fmt::Result {
    if !items.is_empty() {
        write!(f, "\n\n{heading}:")?;
    }
    items.iter().try_for_each(|item| write!(f, "\n  - {item}"))?;
    if more > 0 { write!(f, "\n  - and {more} more of these kinds") } else { Ok(()) }
}

impl Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.headline())?;
        if self.valid {
            write!(f, "\n{}\n\n", self.assurance)?;
        }
        write!(f, "Root of trust: {}. {}", self.root_of_trust, self.root_in_words())?;
        if let Some(instance) = &self.gec_instance_id {
            write!(f, "\nGEC instance: {instance}")?;
        }
        if let Some(fingerprint) = &self.state_fingerprint {
            write!(f, "\nFingerprint of the state, to note down: {fingerprint}")?;
        }
        list(f, "What failed", &self.findings, self.unlisted_findings)?;
        list(f, "Warnings", &self.warnings, self.unlisted_warnings)?;
        list(f, self.holds_heading(), &self.holds, 0)?;
        list(f, "Not checked", &self.not_checked, 0)?;
        // On a terminal, the end of a long verdict is all that stays in view.
        if self.valid { Ok(()) } else { write!(f, "\n\n{}", self.headline()) }
    }
}
