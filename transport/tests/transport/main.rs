mod http;
#[path = "../../../tests/support/needs.rs"]
mod needs;
mod problem;
#[path = "../../../tests/support/python.rs"]
mod python;
#[path = "../../../tests/support/refusal.rs"]
mod refusal;
mod server;

use python::python;
