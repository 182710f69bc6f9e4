//! Notices. One is delivered when the witnessed log holds it, and until then every result has it.

use gec_records::Time;
use gec_records::attestation::{Notice, NoticeKind};
use gec_records::json::{Encode, Json, Omit, Text};
use gec_records::key::KeyId;

use super::Store;
use crate::{Error, NoticeStatus};

/// A result must stay small enough for an enclave without an allocator.
const MAX_DETAIL: usize = 1024;

/// A notice that has no number yet and none of the optional fields.
pub(crate) fn draft(kind: NoticeKind, detail: &str, now: Time) -> Notice<'_> {
    Notice {
        number: 0,
        kind,
        occurred_at: now,
        detail: Text::new(&detail[..detail.floor_char_boundary(MAX_DETAIL)]),
        prior_attestation_id: Omit::NONE,
        witnessed: Omit::NONE,
        next_session_number: Omit::NONE,
        order: Omit::NONE,
    }
}

impl Store<'_> {
    /// Gives the notice the next number.
    pub fn add_notice(self, instance: KeyId, notice: Notice<'_>) -> Result<(), Error> {
        let sql = "SELECT number FROM notices WHERE instance = ? ORDER BY number DESC LIMIT 1";
        let number = self.first(sql, [instance.0.0], |row| row.get(0))?.unwrap_or(0u64) + 1;
        tracing::warn!(%instance, number, kind = %notice.kind, detail = %notice.detail, "notice");
        let json = Notice { number, ..notice }.to_json();
        let values = (instance.0.0, number, notice.kind.as_str(), json);
        self.run("INSERT INTO notices VALUES (?, ?, ?, ?, NULL)", values)
    }

    /// Adds the notice of a refusal, unless one of its kind is still undelivered.
    pub fn raise(
        self,
        instance: KeyId,
        kind: NoticeKind,
        detail: &str,
        now: Time,
    ) -> Result<(), Error> {
        let sql = "SELECT 1 FROM notices WHERE instance = ? AND kind = ? AND sequence IS NULL";
        if self.exists(sql, (instance.0.0, kind.as_str()))? {
            return Ok(());
        }
        let mut notice = draft(kind, detail, now);
        if kind == NoticeKind::AppraisalFailed {
            notice.prior_attestation_id = self.newest_attestation(instance)?.id.into();
        }
        self.add_notice(instance, notice)
    }

    /// As canonical JSON, in order.
    pub fn undelivered(self, instance: KeyId) -> Result<Vec<Vec<u8>>, Error> {
        let sql = "SELECT notice FROM notices WHERE instance = ? AND sequence IS NULL
                   ORDER BY number";
        self.all(sql, [instance.0.0], |row| row.get(0))
    }

    pub fn notices(self, instance: KeyId) -> Result<Vec<NoticeStatus>, Error> {
        let sql = "SELECT notice, sequence IS NOT NULL FROM notices WHERE instance = ?
                   ORDER BY number";
        let rows = self.all(sql, [instance.0.0], |row| Ok((row.get(0)?, row.get(1)?)))?;
        let status = |(json, delivered): (Vec<u8>, bool)| {
            let Notice { number, kind, occurred_at, detail, .. } = Self::read_notice(&json)?;
            Ok(NoticeStatus { number, kind, occurred_at, detail: detail.to_string(), delivered })
        };
        rows.into_iter().map(status).collect()
    }

    pub fn read_notice(json: &[u8]) -> Result<Notice<'_>, Error> {
        let notice = Json::assume_canonical(json).ok().and_then(|json| json.decode().ok());
        notice.ok_or(Error::Damaged("notice"))
    }

    /// Returns whether this very notice was issued.
    pub fn deliver(self, instance: KeyId, notice: &Notice<'_>, at: u64) -> Result<bool, Error> {
        let sql = "UPDATE notices SET sequence = CASE WHEN sequence < ?4 THEN sequence ELSE ?4 END
                   WHERE instance = ?1 AND number = ?2 AND notice = ?3";
        self.change(sql, (instance.0.0, notice.number, notice.to_json(), at))
    }

    pub fn lose_deliveries(self, instance: KeyId, remaining: u64) -> Result<(), Error> {
        let sql = "UPDATE notices SET sequence = NULL WHERE instance = ? AND sequence >= ?";
        self.run(sql, (instance.0.0, remaining))
    }
}
