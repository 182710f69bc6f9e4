//! Governs the tool calls of an MCP server.
