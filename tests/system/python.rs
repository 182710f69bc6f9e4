//! The python tests.
