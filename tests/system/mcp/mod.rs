//! `gec agent add` and `gec mcp`.

mod agent;
mod faults;
pub mod gateway;
mod listening;
pub mod office;
mod programs;
mod record;
mod relay;
mod remote;
mod sdk;
mod waiting;
