//! Which entries a scope, a period or an increment takes.

use std::collections::HashSet;
use std::ops::Range;

use gec_records::Time;
use gec_records::checkpoint::TreeHead;
use gec_records::package::Scope;

use super::Excerpt;
use crate::Error;
use crate::files::head_of;
use crate::store::landmark::{BLOCK, time_of};

const LAST: u64 = i64::MAX as u64;

impl Excerpt {
    /// The entries from `from` to `until`, both included, and the batch of the next entry on either
    /// side. Those show a reader that nothing of the period lies outside.
    pub fn period(&mut self, from: Time, until: Time) -> Result<Range<u64>, Error> {
        let start = self.count_before(from.millis())?.saturating_sub(1);
        let last = self.count_before(until.millis() + 1)?.clamp(start, self.size - 1);
        Ok(self.cursor.seek(start)?.start..self.cursor.seek(last)?.end)
    }

    /// The entries that came since an earlier checkpoint of this log.
    pub fn since(&mut self, earlier: TreeHead) -> Result<Range<u64>, Error> {
        let (size, own_size) = (earlier.size, self.size);
        let problem = if !(1..=own_size).contains(&size) {
            format!("it has {size} entries, and this log has {own_size} that are witnessed")
        } else if head_of(&self.cursor.line(size - 1)?.1.checkpoint)? != earlier {
            format!("its {size} entries are not the first {size} of this log")
        } else {
            return Ok(size..own_size);
        };
        Err(Error::Stored(format!("the earlier export is of another history: {problem}")))
    }

    fn count_before(&mut self, millis: u64) -> Result<u64, Error> {
        let mut count = self.block_before(millis)?.min(self.size);
        while count < self.size && time_of(self.cursor.line(count)?.0)?.millis() < millis {
            count += 1;
        }
        Ok(count)
    }

    /// The start of the last block that begins before a time, or else of the log.
    fn block_before(&self, millis: u64) -> Result<u64, Error> {
        let sql = "SELECT number FROM blocks WHERE first_at < ?1
            ORDER BY first_at DESC, number DESC LIMIT 1";
        Ok(self.number(sql, [millis])?.unwrap_or(0) * BLOCK)
    }

    /// The latest attestation before an entry, if it is a renewal. A boot comes with the context.
    pub(super) fn renewal_before(&self, sequence: u64) -> Result<Option<u64>, Error> {
        let sql = "SELECT latest FROM (SELECT max(sequence) AS latest FROM events
                WHERE event_type = 'ENCLAVE_ATTESTED' AND sequence < ?1)
            WHERE latest NOT IN (SELECT sequence FROM context)";
        self.number(sql, [sequence])
    }

    /// The entry that opened the session whose number `choice` selects.
    fn opening(&self, choice: &str, number: u64) -> Result<Option<u64>, Error> {
        let sql = format!("SELECT min(sequence) FROM events WHERE session = ({choice})");
        self.number(&sql, [number.min(LAST)])
    }

    /// What the enclave must see besides the context, for the job that entry `asked_at` asked for.
    pub(crate) fn scope(&self, scope: &Scope, asked_at: u64) -> Result<Vec<Range<u64>>, Error> {
        let ((first, last), (from, to)) =
            (scope.numbers().into_inner(), scope.times().into_inner());
        let sql = "SELECT session FROM events WHERE event_type = 'SESSION_OPENED' AND sequence < ?1
            ORDER BY sequence DESC LIMIT 1";
        let last = last.min(self.number(sql, [asked_at])?.unwrap_or(0));
        let mut wanted = Vec::from_iter(std::iter::once(asked_at..self.size));
        if first > last {
            return Ok(wanted);
        }

        // No session in scope opens before the entry `start`, or after the entry `end`.
        let by_number =
            self.opening("SELECT max(number) FROM sessions WHERE number <= ?1", first)?;
        let start = by_number.unwrap_or(0).max(self.block_before(from.millis())?).min(asked_at);
        let by_number =
            self.opening("SELECT min(number) FROM sessions WHERE number >= ?1", last)?;
        let sql = "SELECT number FROM blocks WHERE first_at > ?1 ORDER BY first_at, number LIMIT 1";
        let by_time = self.number(sql, [to.millis()])?.map(|block| block * BLOCK);
        let mut end = by_number.into_iter().chain(by_time).fold(asked_at, u64::min);
        wanted.extend([start..start + 1, end..end + 1]);

        let mut statement = self.store.db.prepare(
            "SELECT number, so_type_id, opened_at, generated
             FROM events CROSS JOIN sessions ON number = session
             WHERE event_type = 'SESSION_OPENED' AND sequence BETWEEN ?1 AND ?2",
        )?;
        let (mut rows, mut in_scope) = (statement.query([start, end])?, HashSet::new());
        while let Some(row) = rows.next()? {
            let (number, so_type_id) = (row.get(0)?, row.get::<_, String>(1)?.parse()?);
            if scope.holds(number, &so_type_id, Time::from_millis(row.get(2)?)) {
                in_scope.insert(number);
                end = end.max(row.get::<_, Option<u64>>(3)?.unwrap_or(asked_at).min(asked_at));
            }
        }
        wanted.push(start..end + 1);
        let late = self.late(asked_at)?.into_iter().filter(|(_, it)| in_scope.contains(it));
        wanted.extend(late.map(|(sequence, _)| sequence..sequence + 1));
        Ok(wanted)
    }
}
