//! The privacy tests.
