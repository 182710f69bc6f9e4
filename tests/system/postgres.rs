//! The postgres tests.
