CREATE TABLE masters (
    id TEXT PRIMARY KEY,
    provider TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    state TEXT NOT NULL CHECK (state IN ('current', 'archived', 'revoking', 'revoked'))
);

-- Secrets, wrapped by a master key. See slots.rs for why rows are never deleted.
CREATE TABLE slots (slot INTEGER PRIMARY KEY, wrapped BLOB NOT NULL);
CREATE TABLE spare_slots (slot INTEGER PRIMARY KEY);

CREATE TABLE index_keys (
    id TEXT PRIMARY KEY,
    created_at INTEGER NOT NULL,
    is_current INTEGER NOT NULL,
    master TEXT NOT NULL,
    slot INTEGER NOT NULL
);

CREATE TABLE keys (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id BLOB NOT NULL UNIQUE,
    purpose TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    sequence INTEGER NOT NULL,
    master TEXT NOT NULL,
    index_key TEXT NOT NULL,
    slot INTEGER NOT NULL,
    -- The enclave's line, encrypted under the secret in the slot.
    line BLOB NOT NULL
);
CREATE INDEX keys_by_purpose ON keys (purpose, created_at);
CREATE INDEX keys_by_wrapping ON keys (index_key, master);

-- The HMAC of each subject tag of a key, under that key's index key.
CREATE TABLE subjects (mac BLOB NOT NULL, number INTEGER NOT NULL, PRIMARY KEY (mac, number)) WITHOUT ROWID;
CREATE INDEX subjects_of_key ON subjects (number);

-- Written in the transaction of the operation that each tells of.
CREATE TABLE reports (number INTEGER PRIMARY KEY AUTOINCREMENT, event BLOB NOT NULL);

CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB NOT NULL);
