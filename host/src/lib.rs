//! The untrusted host: API, journal and store.
