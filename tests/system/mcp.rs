//! The mcp tests.
