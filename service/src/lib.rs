//! What the services share: TLS, key files, durable files and SQLite.
