mod file;
mod keyfile;
#[path = "../../../tests/support/needs.rs"]
mod needs;
#[path = "../../../tests/support/python.rs"]
mod python;
#[path = "../../../tests/support/refusal.rs"]
mod refusal;

use python::python;
