//! A SCRAPI client and a small SCITT transparency service.
