-- While a log is witnessed again after a loss: its stubs so far, folded by the entry that they cite.
CREATE TABLE unvouched (
    instance BLOB NOT NULL REFERENCES instances ON DELETE CASCADE,
    expired_by INTEGER NOT NULL,
    digest BLOB NOT NULL,
    PRIMARY KEY (instance, expired_by)
) STRICT;

-- The challenges that replicas share, each as a postcard `Pending`. A crash or a failover empties
-- an unlogged table, so neither can bring back a nonce that was used.
CREATE UNLOGGED TABLE challenges (number BIGSERIAL PRIMARY KEY, nonce BYTEA NOT NULL UNIQUE, pending BYTEA NOT NULL); -- PostgreSQL only
