#[path = "../../../tests/support/cluster.rs"]
mod cluster;
mod postgres;
#[path = "../../../tests/support/refusal.rs"]
mod refusal;
mod sqlite;
