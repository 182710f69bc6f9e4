//! The packages tests.
