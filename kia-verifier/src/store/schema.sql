-- Times are Unix milliseconds. Identifiers and digests are raw bytes.

CREATE TABLE instances (
    id BLOB PRIMARY KEY,
    -- The EK of its present machine. NULL for an unattested instance.
    endorsement BLOB,
    -- The witnessed log, as a postcard `Chain`.
    chain BLOB NOT NULL,
    -- The attestation in the witnessed log's last ENCLAVE_ATTESTED entry.
    logged_attestation BLOB,
    next_session_number INTEGER NOT NULL,
    -- A postcard `Loss`, until the remaining log has been witnessed again.
    loss BLOB
) STRICT;

-- A machine that was replaced stays bound to its instance.
CREATE TABLE machines (
    endorsement BLOB PRIMARY KEY,
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    boot_counter INTEGER NOT NULL
) STRICT;

CREATE TABLE keys (
    id BLOB PRIMARY KEY,
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    public BLOB NOT NULL,
    -- The EK of the machine that generated it.
    endorsement BLOB,
    -- The number of its newest attestation.
    rank INTEGER NOT NULL,
    -- Whether a checkpoint that it signed has been cosigned.
    witnessed INTEGER NOT NULL DEFAULT 0,
    compromised INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX keys_by_rank ON keys (instance, rank);

CREATE TABLE attestations (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    number INTEGER NOT NULL,
    id BLOB NOT NULL UNIQUE,
    public_key BLOB NOT NULL,
    boot_id BLOB NOT NULL,
    issued_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    root_of_trust TEXT NOT NULL,
    evidence_hash BLOB NOT NULL,
    result_hash BLOB NOT NULL,
    PRIMARY KEY (instance, number)
) STRICT;
CREATE INDEX attestations_by_boot ON attestations (instance, boot_id);

CREATE TABLE notices (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    number INTEGER NOT NULL,
    kind TEXT NOT NULL,
    -- Canonical JSON.
    notice BLOB NOT NULL,
    -- Its entry in the witnessed log. NULL while it is undelivered.
    sequence INTEGER,
    PRIMARY KEY (instance, number)
) STRICT;

-- They outlive their instance, so that none is obeyed twice.
CREATE TABLE orders (
    jti BLOB PRIMARY KEY,
    instance BLOB NOT NULL,
    token TEXT NOT NULL,
    reason TEXT NOT NULL,
    -- Set only for a replace_machine order that has not been used.
    usable_until INTEGER
) STRICT;

CREATE TABLE heads (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    size INTEGER NOT NULL,
    root BLOB NOT NULL,
    witnessed_at INTEGER NOT NULL,
    -- Kept for the newest heads, from which a fork can then be proved.
    chain BLOB,
    PRIMARY KEY (instance, size)
) STRICT;
CREATE INDEX recent_heads ON heads (instance, size) WHERE chain IS NOT NULL;

-- The tables from here on are read out of the witnessed log.

CREATE TABLE policies (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    sequence INTEGER NOT NULL,
    version INTEGER NOT NULL,
    PRIMARY KEY (instance, sequence)
) STRICT, WITHOUT ROWID;

CREATE TABLE sessions (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    id BLOB NOT NULL,
    number INTEGER NOT NULL,
    opened_at INTEGER NOT NULL,
    closed_at INTEGER,
    PRIMARY KEY (instance, id, number)
) STRICT, WITHOUT ROWID;

CREATE TABLE incidents (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    sequence INTEGER NOT NULL,
    id BLOB NOT NULL,
    prior_attestation BLOB NOT NULL,
    PRIMARY KEY (instance, sequence)
) STRICT, WITHOUT ROWID;

CREATE TABLE proposals (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    event_id BLOB NOT NULL,
    sequence INTEGER NOT NULL,
    -- Canonical JSON, until the countersigned ALE has an entry of its own.
    ale BLOB,
    -- For the revocation that an R-3 flow starts from: the attestation before the gap.
    prior_attestation BLOB,
    PRIMARY KEY (instance, event_id)
) STRICT;
CREATE INDEX pending_proposals ON proposals (instance, sequence) WHERE ale IS NOT NULL;

-- The open R-3 recoveries.
CREATE TABLE recoveries (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    event_id BLOB NOT NULL,
    sequence INTEGER NOT NULL,
    recovery_ref BLOB NOT NULL,
    agent_id TEXT NOT NULL,
    prior_attestation BLOB NOT NULL,
    PRIMARY KEY (instance, event_id)
) STRICT;
