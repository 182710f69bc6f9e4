//! ACGP-5 7: how far the database may fall behind the journal.

/// The `[wal]` table of `gec.toml`.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wal {}
