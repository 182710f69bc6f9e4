//! The whole system, through the `gec` command and the HTTPS API.

mod alerts;
mod api;
mod commands;
mod crashes;
mod demo;
mod measured;
mod operations;
mod outages;
mod site;
mod work;
