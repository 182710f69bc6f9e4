//! `gec agent add` and `gec mcp`.

mod agent;
mod gateway;
pub mod office;
mod relay;
mod sdk;
