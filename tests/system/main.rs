//! The whole system, through the `gec` command and the HTTPS API.

mod access;
mod alerts;
mod api;
mod bench;
mod browser;
mod client;
mod commands;
mod compliance;
mod crashes;
mod demo;
mod durability;
mod layout;
mod manual;
mod mcp;
mod measured;
mod operations;
mod outages;
mod packages;
mod postgres;
mod privacy;
mod python;
mod readme;
mod setup;
mod site;
mod upgrade;
mod work;
