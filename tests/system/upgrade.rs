//! The upgrade tests.
