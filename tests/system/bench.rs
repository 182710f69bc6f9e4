//! The bench tests.
