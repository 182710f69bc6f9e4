//! The operator's orders.

use gec_records::Time;
use gec_records::attestation::Order;
use gec_records::key::KeyId;

use super::Store;
use crate::Error;

pub(crate) struct Replacement {
    pub token: String,
    pub reason: String,
}

impl Store<'_> {
    /// Returns whether the order is new.
    pub fn add_order(
        self,
        order: &Order<'_>,
        token: &str,
        usable_until: Option<Time>,
    ) -> Result<bool, Error> {
        // PostgreSQL's text cannot hold a NUL. The token keeps the reason as it was signed.
        let reason = order.reason.to_string().replace('\0', "\u{fffd}");
        let until = usable_until.map(Time::millis);
        let values = (order.jti.0, order.gec_instance_id.0.0, token, reason, until);
        self.change("INSERT INTO orders VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", values)
    }

    pub fn replaceable_until(self, instance: KeyId) -> Result<Option<u64>, Error> {
        let sql = "SELECT usable_until FROM orders WHERE instance = ? AND usable_until IS NOT NULL
                   ORDER BY usable_until DESC LIMIT 1";
        self.first(sql, [instance.0.0], |row| row.get(0))
    }

    /// Returns the newest replace_machine order that can be used, and uses all of them up.
    pub fn take_replacement(
        self,
        instance: KeyId,
        now: Time,
    ) -> Result<Option<Replacement>, Error> {
        let sql = "SELECT token, reason FROM orders WHERE instance = ? AND usable_until >= ?
                   ORDER BY usable_until DESC LIMIT 1";
        let replacement = self.first(sql, (instance.0.0, now.millis()), |row| {
            Ok(Replacement { token: row.get(0)?, reason: row.get(1)? })
        })?;
        self.run("UPDATE orders SET usable_until = NULL WHERE instance = ?", [instance.0.0])?;
        Ok(replacement)
    }
}
