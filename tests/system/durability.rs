//! The durability tests.
