//! The gec command.
