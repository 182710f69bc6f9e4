//! For the tests of several crates: the one way to leave out a test whose inputs are missing.

#![allow(dead_code, reason = "each crate uses a part of it")]

use std::path::PathBuf;

/// Passes on what was found. If nothing was, the test says that it did not run, or in CI fails.
pub fn found<T>(what: &str, found: Option<T>) -> Option<T> {
    if found.is_none() {
        assert!(std::env::var_os("GEC_REQUIRE_VECTORS").is_none(), "{what} is missing");
        eprintln!("not run: {what} is missing");
    }
    found
}

/// The path in an environment variable.
pub fn outside(variable: &str) -> Option<PathBuf> {
    found(variable, std::env::var_os(variable).map(PathBuf::from))
}
