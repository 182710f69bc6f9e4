//! The sign_in tests.
