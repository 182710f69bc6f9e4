CREATE TABLE instances (
    instance TEXT PRIMARY KEY,
    -- The one host that may write: a token of its process, and a name for people.
    holder TEXT NOT NULL,
    host TEXT NOT NULL,
    -- Renewed every second by whoever has the instance's advisory lock.
    seen_at TIMESTAMPTZ NOT NULL,
    -- How many entries are here, and the GEC's checkpoint over them.
    size BIGINT NOT NULL DEFAULT 0,
    checkpoint TEXT
);

CREATE TABLE entries (
    instance TEXT COLLATE "C" NOT NULL,
    sequence BIGINT NOT NULL,
    recorded_at TIMESTAMPTZ NOT NULL,
    event_type TEXT COLLATE "C" NOT NULL,
    session BIGINT,
    expired BOOLEAN NOT NULL,
    -- The entry or its stub, byte for byte, and the SAR or evidence that it names.
    line TEXT NOT NULL,
    attachment TEXT,
    PRIMARY KEY (instance, sequence)
);
CREATE INDEX entries_by_time ON entries (recorded_at);
CREATE INDEX entries_by_type ON entries (event_type, recorded_at);
CREATE INDEX entries_of_session ON entries (session, instance) WHERE session IS NOT NULL;

-- Entries that the journal no longer has, after a restore or a declared loss.
CREATE TABLE lost_entries (LIKE entries, set_aside_at TIMESTAMPTZ NOT NULL);

CREATE TABLE sessions (
    instance TEXT COLLATE "C" NOT NULL,
    number BIGINT NOT NULL,
    -- The sequence of its SESSION_OPENED entry.
    opened BIGINT NOT NULL,
    session_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    so_type_id TEXT NOT NULL,
    PRIMARY KEY (instance, number)
);
CREATE INDEX sessions_by_id ON sessions (session_id);
CREATE INDEX sessions_of_agent ON sessions (agent_id);

-- What auditors read. Its columns are documented, and only ever added to.
CREATE VIEW audit_entries AS
SELECT entries.instance, sequence, recorded_at, event_type, session AS session_number, session_id,
       agent_id, so_type_id, expired, line AS entry, attachment
FROM entries LEFT JOIN sessions ON sessions.instance = entries.instance AND number = session;
