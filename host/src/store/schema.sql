-- `start` and `length` say where lines are in the journal.

-- Where a batch starts, for the last batch of every transaction.
CREATE TABLE batches (size INTEGER PRIMARY KEY, start INTEGER NOT NULL, checkpoint BLOB NOT NULL);
-- The whole log, in pieces. `kinds` has a bit for each common type that the piece holds.
CREATE TABLE stretches (
    sequence INTEGER PRIMARY KEY, start INTEGER NOT NULL, length INTEGER NOT NULL, kinds INTEGER NOT NULL);
-- The places of a session's entries, among those of the transaction that ended at `size`.
CREATE TABLE runs (
    size INTEGER NOT NULL, session INTEGER NOT NULL, places BLOB NOT NULL, PRIMARY KEY (size, session)
) WITHOUT ROWID;
CREATE INDEX runs_of_session ON runs (session, size);
-- Every entry that is not of a common type.
CREATE TABLE events (
    sequence INTEGER PRIMARY KEY, start INTEGER NOT NULL, length INTEGER NOT NULL,
    batch INTEGER NOT NULL, event_type TEXT NOT NULL, session INTEGER);
CREATE INDEX events_of_type ON events (event_type);
CREATE INDEX events_of_session ON events (session) WHERE session IS NOT NULL;
-- By the first 8 bytes of the request's hash.
CREATE TABLE requests (hash INTEGER NOT NULL, sequence INTEGER NOT NULL, PRIMARY KEY (hash, sequence)) WITHOUT ROWID;

CREATE TABLE sessions (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, owner TEXT NOT NULL, so_type_id TEXT NOT NULL,
    opened_at INTEGER NOT NULL, closing INTEGER, generated INTEGER);
CREATE INDEX sessions_closing ON sessions (number) WHERE closing IS NOT NULL AND generated IS NULL;
-- What waits for a human. `hem_id` is NULL for a partial state, which outlasts its session.
CREATE TABLE escalations (sequence INTEGER PRIMARY KEY, of_session INTEGER, hem_id TEXT);
CREATE INDEX escalations_of_session ON escalations (of_session);
-- GAR 8.5: the ALE store. Its records verify without the rest of the log.
CREATE TABLE ales (sequence INTEGER PRIMARY KEY, record BLOB NOT NULL);
-- GAR 2: the Rationale Store.
CREATE TABLE rationale (sequence INTEGER PRIMARY KEY);
CREATE TABLE keys (sequence INTEGER PRIMARY KEY, public_key TEXT NOT NULL UNIQUE);
CREATE TABLE auditors (id TEXT PRIMARY KEY, key BLOB NOT NULL, delivery_url TEXT);
CREATE TABLE deliveries (
    principal TEXT NOT NULL, alert_id TEXT NOT NULL, sequence INTEGER NOT NULL, PRIMARY KEY (principal, alert_id));
CREATE TABLE jobs (id TEXT PRIMARY KEY, sequence INTEGER NOT NULL, finished INTEGER);
CREATE INDEX jobs_pending ON jobs (sequence) WHERE finished IS NULL;

-- What an excerpt needs from outside its period. The log is cut in blocks of 256 entries. A block keeps
-- its entries' `chain_hash`es while it is the last, and for good if `context` has one of them.
CREATE TABLE blocks (number INTEGER PRIMARY KEY, first_at INTEGER NOT NULL, hashes BLOB);
CREATE INDEX blocks_by_time ON blocks (first_at);
-- The Merkle root of 2 ^ `height` blocks, from block `first` on.
CREATE TABLE subtrees (
    first INTEGER NOT NULL, height INTEGER NOT NULL, root BLOB NOT NULL, PRIMARY KEY (first, height)
) WITHOUT ROWID;
-- Copies of the entries that every period rests on. None of them can expire.
CREATE TABLE context (sequence INTEGER PRIMARY KEY, event_type TEXT NOT NULL, line BLOB NOT NULL, attachment BLOB);
-- The entries of sessions that already had their SAR.
CREATE TABLE late (sequence INTEGER PRIMARY KEY, session INTEGER NOT NULL);
