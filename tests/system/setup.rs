//! The setup tests.
