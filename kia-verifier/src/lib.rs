//! Appraises enclaves, certifies their keys and witnesses their logs.
