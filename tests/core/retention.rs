//! The retention tests.
