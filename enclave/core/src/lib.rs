//! The Governing Enforcement Component as a state machine.
