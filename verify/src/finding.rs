//! What verification can find, and where.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::Serialize;

/// Of each code, so that a flood of one kind hides no other.
const LISTED: usize = 20;
const MESSAGE_CHARACTERS: usize = 600;

gec_records::vocabulary! {
    /// Why a verdict is invalid. The words are stable.
    enum Code {
        FileMissing = "FILE_MISSING",
        FileMalformed = "FILE_MALFORMED",
        FileUnexpected = "FILE_UNEXPECTED",
        FileDiffers = "FILE_DIFFERS",

        LogEmpty = "LOG_EMPTY",
        EntryMalformed = "ENTRY_MALFORMED",
        EntryEdited = "ENTRY_EDITED",
        EntryOutOfOrder = "ENTRY_OUT_OF_ORDER",
        ChainBroken = "CHAIN_BROKEN",
        PeriodIncomplete = "PERIOD_INCOMPLETE",
        EarlierGap = "EARLIER_GAP",
        EarlierMismatch = "EARLIER_MISMATCH",

        CheckpointMismatch = "CHECKPOINT_MISMATCH",
        CheckpointNotSigned = "CHECKPOINT_NOT_SIGNED",
        CheckpointNotCosigned = "CHECKPOINT_NOT_COSIGNED",
        CheckpointNotWitnessed = "CHECKPOINT_NOT_WITNESSED",
        CheckpointForked = "CHECKPOINT_FORKED",
        EntryPostdated = "ENTRY_POSTDATED",

        KeyUnattested = "KEY_UNATTESTED",
        ResultUntrusted = "RESULT_UNTRUSTED",
        EvidenceRefused = "EVIDENCE_REFUSED",
        AttestationMismatch = "ATTESTATION_MISMATCH",
        AnchorsUntrusted = "ANCHORS_UNTRUSTED",
        InstanceMismatch = "INSTANCE_MISMATCH",
        BootOutOfOrder = "BOOT_OUT_OF_ORDER",
        PolicyMismatch = "POLICY_MISMATCH",
        NoticeInvalid = "NOTICE_INVALID",
        KeyRevoked = "KEY_REVOKED",
        HardwareRequired = "HARDWARE_REQUIRED",

        SignatureInvalid = "SIGNATURE_INVALID",
        LabelMismatch = "LABEL_MISMATCH",
        NotReportable = "NOT_REPORTABLE",

        SessionGap = "SESSION_GAP",
        SessionMismatch = "SESSION_MISMATCH",
        PermitUnattested = "PERMIT_UNATTESTED",
        CommitmentMissing = "COMMITMENT_MISSING",
        CommitmentMismatch = "COMMITMENT_MISMATCH",
        AlertMissing = "ALERT_MISSING",
        AnomalyMissing = "ANOMALY_MISSING",

        SarMissing = "SAR_MISSING",
        SarEdited = "SAR_EDITED",
        SarMismatch = "SAR_MISMATCH",
        CausalParentMissing = "CAUSAL_PARENT_MISSING",
        SarUnregistered = "SAR_UNREGISTERED",
        StatementInvalid = "STATEMENT_INVALID",
        ReceiptInvalid = "RECEIPT_INVALID",

        AleChainBroken = "ALE_CHAIN_BROKEN",
        AleNotCountersigned = "ALE_NOT_COUNTERSIGNED",
        ReattestationSelfSigned = "REATTESTATION_SELF_SIGNED",
        ReattestationUnsigned = "REATTESTATION_UNSIGNED",
        ReattestationReplayed = "REATTESTATION_REPLAYED",
        GapWarningMissing = "GAP_WARNING_MISSING",

        ExpiryUnproven = "EXPIRY_UNPROVEN",
        ExpiryMismatch = "EXPIRY_MISMATCH",
        ExpiryForbidden = "EXPIRY_FORBIDDEN",
        ExpiryEarly = "EXPIRY_EARLY",

        EnvelopeMalformed = "ENVELOPE_MALFORMED",
        ErasureUnrequested = "ERASURE_UNREQUESTED",
        ErasureMismatch = "ERASURE_MISMATCH",

        PackageMalformed = "PACKAGE_MALFORMED",
        PackageEdited = "PACKAGE_EDITED",
        PackageCustody = "PACKAGE_CUSTODY",
        PackageProof = "PACKAGE_PROOF",
        PackageSection = "PACKAGE_SECTION",
        PackageIncomplete = "PACKAGE_INCOMPLETE",
        PackageOutOfScope = "PACKAGE_OUT_OF_SCOPE",

        ApprovalInvalid = "APPROVAL_INVALID",
        ApproverUntrusted = "APPROVER_UNTRUSTED",
        MandateInvalid = "MANDATE_INVALID",

        DecisionWrong = "DECISION_WRONG",

        AcknowledgementInvalid = "ACKNOWLEDGEMENT_INVALID",
        AcknowledgementMissing = "ACKNOWLEDGEMENT_MISSING",

        IndependenceRequired = "INDEPENDENCE_REQUIRED",
    }

    /// What an honest log disclosed, and its reader must know. It does not make a verdict invalid.
    enum Disclosure {
        LossDeclared = "LOSS_DECLARED",
        KeyCompromised = "KEY_COMPROMISED",
        RollbackRefused = "ROLLBACK_REFUSED",
        ForkRefused = "FORK_REFUSED",
        MachineReplaced = "MACHINE_REPLACED",
        AttestationLost = "ATTESTATION_LOST",
        AttestationGap = "ATTESTATION_GAP",
        RecoveryOpen = "RECOVERY_OPEN",
        CountersignaturePending = "COUNTERSIGNATURE_PENDING",
        CriticalAlert = "CRITICAL_ALERT",
        SessionPending = "SESSION_PENDING",
        SessionOpen = "SESSION_OPEN",
        ErasurePending = "ERASURE_PENDING",
        ErasureWithheld = "ERASURE_WITHHELD",
        UncleanRestart = "UNCLEAN_RESTART",
        TransparencyWentBack = "TRANSPARENCY_WENT_BACK",
        PrincipalRekeyed = "PRINCIPAL_REKEYED",
        OtherInstances = "OTHER_INSTANCES",
        NotNewest = "NOT_NEWEST",
        PermitWithoutOutcome = "PERMIT_WITHOUT_OUTCOME",
        LongWindow = "LONG_WINDOW",
        FirmwareEnrolled = "FIRMWARE_ENROLLED",
        SnpImageOpen = "SNP_IMAGE_OPEN",
        PeriodOnly = "PERIOD_ONLY",
    }
}

/// The groups in which checks are said to hold. Each is a run of [`Code`]s.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    Files,
    Log,
    Checkpoint,
    Attestation,
    Signatures,
    Sessions,
    Sars,
    Lifecycle,
    Expiry,
    Erasure,
    Package,
    Approvals,
    Decisions,
    Acknowledgements,
    Independence,
}

impl Code {
    pub(crate) fn topic(self) -> Topic {
        let starts = [
            (Self::IndependenceRequired, Topic::Independence),
            (Self::AcknowledgementInvalid, Topic::Acknowledgements),
            (Self::DecisionWrong, Topic::Decisions),
            (Self::ApprovalInvalid, Topic::Approvals),
            (Self::PackageMalformed, Topic::Package),
            (Self::EnvelopeMalformed, Topic::Erasure),
            (Self::ExpiryUnproven, Topic::Expiry),
            (Self::AleChainBroken, Topic::Lifecycle),
            (Self::SarMissing, Topic::Sars),
            (Self::SessionGap, Topic::Sessions),
            (Self::SignatureInvalid, Topic::Signatures),
            (Self::KeyUnattested, Topic::Attestation),
            (Self::CheckpointMismatch, Topic::Checkpoint),
            (Self::LogEmpty, Topic::Log),
        ];
        starts
            .into_iter()
            .find(|(first, _)| self >= *first)
            .map_or(Topic::Files, |(_, topic)| topic)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Place {
    /// The entry's `sequence`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entry: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
}

impl Place {
    pub(crate) fn file(name: &str) -> Self {
        Self { entry: None, file: Some(printable(name)) }
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.entry, &self.file) {
            (Some(entry), Some(file)) => write!(f, "entry {entry}, {file}"),
            (Some(entry), None) => write!(f, "entry {entry}"),
            (None, Some(file)) => f.write_str(file),
            (None, None) => f.write_str("the whole record"),
        }
    }
}

/// Its text is safe to print on a terminal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Remark<C> {
    pub code: C,
    #[serde(flatten)]
    pub place: Place,
    pub message: String,
}

pub type Finding = Remark<Code>;
pub type Warning = Remark<Disclosure>;

impl<C: Display> Display for Remark<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}): {}", self.code, self.place, self.message)
    }
}

/// The earliest remarks of each code, and how many more there were.
pub(crate) struct Remarks<C> {
    listed: BTreeMap<C, Vec<Remark<C>>>,
    unlisted: u64,
}

pub(crate) type Rows<C> = (Vec<(C, Option<u64>, String)>, u64);

impl<C> Default for Remarks<C> {
    fn default() -> Self {
        Self { listed: BTreeMap::new(), unlisted: 0 }
    }
}

impl<C: Copy + Ord> Remarks<C> {
    pub fn add(&mut self, code: C, place: Place, message: impl Display) {
        self.insert(Remark { code, place, message: printable(&message.to_string()) });
    }

    pub fn merge(&mut self, other: Self) {
        self.unlisted += other.unlisted;
        other.listed.into_values().flatten().for_each(|remark| self.insert(remark));
    }

    pub fn codes(&self) -> impl Iterator<Item = C> {
        self.listed.keys().copied()
    }

    pub fn finish(self) -> (Vec<Remark<C>>, u64) {
        (self.listed.into_values().flatten().collect(), self.unlisted)
    }

    /// As they are carried to a later verdict.
    pub fn rows(&self) -> Rows<C> {
        let all = self.listed.values().flatten();
        (all.map(|it| (it.code, it.place.entry, it.message.clone())).collect(), self.unlisted)
    }

    pub fn from_rows((rows, unlisted): Rows<C>) -> Self {
        let mut remarks = Self { unlisted, ..Self::default() };
        for (code, entry, message) in rows {
            remarks.insert(Remark { code, place: Place { entry, file: None }, message });
        }
        remarks
    }

    /// Sorted, so that the result does not depend on which thread came first.
    fn insert(&mut self, remark: Remark<C>) {
        let same = self.listed.entry(remark.code).or_default();
        same.insert(same.partition_point(|other| other.place.entry <= remark.place.entry), remark);
        if same.len() > LISTED {
            same.pop();
            self.unlisted += 1;
        }
    }
}

/// Escapes what could move a cursor or reorder text, and cuts what is too long to read.
pub(crate) fn printable(text: &str) -> String {
    let mut characters = text.chars();
    let mut out = String::new();
    for character in characters.by_ref().take(MESSAGE_CHARACTERS) {
        match character {
            '"' | '\'' | '\\' => out.push(character),
            _ if character.is_ascii() => out.extend(character.escape_debug()),
            // A mark that combines, as vowels do in many scripts, is escaped unless it follows something.
            _ => out.extend(String::from_iter([' ', character]).escape_debug().skip(1)),
        }
    }
    out.extend(characters.next().map(|_| '…'));
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_the_log_cannot_drive_a_terminal() {
        assert_eq!(printable("é \u{1b}[2J\n\u{202e}"), r"é \u{1b}[2J\n\u{202e}");
    }

    #[test]
    fn a_flood_of_one_code_keeps_its_earliest_and_hides_no_other() {
        let mut remarks = Remarks::default();
        for entry in (0..100).rev() {
            remarks.add(Code::EntryEdited, Place { entry: Some(entry), file: None }, "");
        }
        remarks.add(Code::SarMissing, Place::default(), "");
        let (listed, unlisted) = remarks.finish();
        assert_eq!((listed.len(), unlisted), (LISTED + 1, 80));
        assert_eq!(listed.first().map(|first| first.place.entry), Some(Some(0)));
        assert_eq!(listed.last().map(|last| last.code), Some(Code::SarMissing));
    }
}
