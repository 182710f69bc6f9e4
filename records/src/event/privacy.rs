//! Entries about personal data, retention and keys (ACGP-5 4 to 8).

use crate::envelope::DataKeyId;
use crate::json::{Json, List, Omit, Text};
use crate::retention::{DataType, Profile};
use crate::{Digest, Name, Time, Uuid};

vocabulary! {
    /// How an argument is logged. A policy sees it as it was sent.
    enum Treatment {
        /// Whatever its name, and whatever is marked or detected. Only a credential's form counts.
        Clear = "CLEAR",
        /// Whole, in an envelope.
        Personal = "PERSONAL",
        /// As a hash, whose salt is in an envelope.
        Hashed = "HASHED",
        Dropped = "DROPPED",
    }

    enum PayloadStatus { KeyDestroyed = "key_destroyed" }

    enum ChainIntegrity { Preserved = "preserved" }

    enum VaultKey {
        /// It wraps the data keys.
        Master = "MASTER",
        /// The HMAC key under which the vault looks subjects up.
        Index = "INDEX",
    }

    enum KeyOperation {
        Created = "CREATED",
        /// It has a successor, and is kept to read what it wrapped.
        Archived = "ARCHIVED",
        /// It has a successor, and was destroyed.
        Revoked = "REVOKED",
    }

    enum KeyProvider { File = "FILE", Pkcs11 = "PKCS11" }
}

record! {
    struct PrivacySettings<'a> {
        /// How long the key of an envelope lasts.
        personal_data_days: u64,
        /// The operator's own, besides the built-in ones.
        patterns: List<'a, DetectionPattern<'a>>,
        /// New records are tagged with it, unless their agent is registered with its own.
        jurisdiction: Option<Name>,
        transfers: List<'a, Transfer>,
        arguments: Omit<List<'a, ArgumentSetting>>,
        /// The actions whose results are logged in envelopes. A final `*` stands for any ending.
        kept_results: Omit<List<'a, Name>>,
    }

    #[derive(serde::Serialize, serde::Deserialize)]
    struct ArgumentSetting {
        /// A final `*` stands for any ending.
        action: Name,
        /// A member of `metadata`, or `*` for each that has no setting and that no rule reads.
        argument: Name,
        treatment: Treatment,
    }

    struct DetectionPattern<'a> {
        /// It stands in the marker.
        name: Name,
        regex: Text<'a>,
    }

    /// Records of the one jurisdiction may go to the other.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Transfer {
        from: Name,
        to: Name,
    }

    /// ACGP-5 6.4. It never expires.
    struct ProfileChanged {
        /// Null for all agents.
        agent_id: Option<Name>,
        from: Profile,
        to: Profile,
        changed_by: Name,
    }

    /// A record of an ACGP steward, as a registered source gave it.
    struct AcgpRecord<'a> {
        data_type: DataType,
        agent_id: Option<Name>,
        body: Json<'a>,
    }

    struct LegalHoldPlaced<'a> {
        hold_id: Uuid,
        /// The key that names its subject. Null for a hold on everything.
        key_id: Option<DataKeyId>,
        reason: Text<'a>,
        placed_by: Name,
    }

    struct LegalHoldReleased<'a> {
        hold_id: Uuid,
        /// Destroyed with this entry.
        key_id: Option<DataKeyId>,
        reason: Text<'a>,
        released_by: Name,
    }

    struct ErasureRequested<'a> {
        erasure_id: Uuid,
        /// The key that names its subject.
        key_id: DataKeyId,
        reason: Text<'a>,
        requested_by: Name,
    }

    /// The `redaction_event` of ACGP-5 8.4: the key of one envelope is destroyed.
    struct Redaction<'a> {
        entry_id: Uuid,
        entry_sequence: u64,
        key_id: DataKeyId,
        erasure_id: Uuid,
        redaction_timestamp: Time,
        redaction_reason: Text<'a>,
        payload_status: PayloadStatus,
        chain_integrity: ChainIntegrity,
    }

    struct ErasureCompleted {
        erasure_id: Uuid,
        /// Destroyed with this entry.
        key_id: DataKeyId,
        keys_destroyed: u64,
        /// Keys that were left: a legal hold protects them, or the vault could not search them.
        keys_withheld: u64,
        completed_at: Time,
    }

    /// These keys have outlived the personal data window, and are destroyed.
    struct DataKeysExpired<'a> {
        key_ids: List<'a, DataKeyId>,
        window_days: u64,
        payload_status: PayloadStatus,
        expired_at: Time,
    }

    /// ACGP-5 6.1: these entries have outlived their windows, and their payloads may be deleted.
    struct RecordsExpired {
        count: u64,
        first_sequence: u64,
        last_sequence: u64,
        /// Their stubs, [folded](crate::retention::Stub::fold) in order from zero.
        digest: Digest,
        expired_at: Time,
    }

    /// The host's word on a key of the vault.
    struct VaultKeyChanged {
        key: VaultKey,
        operation: KeyOperation,
        key_id: Name,
        provider: KeyProvider,
        occurred_at: Time,
    }

    /// ACGP-5 5.1: the signing key is a year old.
    struct RotationDue {
        key_id: crate::key::KeyId,
        in_use_since: Time,
    }

    /// ACGP-5 7: the host's word that its database is this far behind the journal.
    struct StorageBacklog {
        backlog_bytes: u64,
        limit_bytes: u64,
    }

    /// ACGP-5 7.2: the host's word that its database has caught up.
    struct StorageRecovered {
        entries_replayed: u64,
        elapsed_ms: u64,
    }
}

/// Whether records tagged `origin` may go to `destination` (ACGP-5 6.3).
pub fn may_transfer(
    mut transfers: impl Iterator<Item = Transfer>,
    origin: Name,
    destination: Name,
) -> bool {
    origin == destination
        || transfers.any(|allowed| (allowed.from, allowed.to) == (origin, destination))
}
