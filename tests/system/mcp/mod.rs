//! `gec agent add` and `gec mcp`.

mod agent;
pub mod gateway;
pub mod office;
mod relay;
mod sdk;
