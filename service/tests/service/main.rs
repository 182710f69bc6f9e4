#[path = "../../../tests/postgres/cluster.rs"]
mod cluster;
mod database;
mod file;
mod http;
mod keyfile;
mod postgres;
mod problem;
mod server;

use std::path::Path;
use std::process::Command;

/// Fails the test unless `result` is an error of this pattern.
#[macro_export]
macro_rules! assert_refused {
    ($result:expr, $pattern:pat $(if $guard:expr)?) => {
        match $result {
            Err($pattern) $(if $guard)? => {}
            Err(other) => panic!("refused for another reason: {other:?}"),
            Ok(_) => panic!("not refused"),
        }
    };
}

/// Runs a Python script and returns what it prints, unless no interpreter is given.
fn python(script: &str, directory: &Path, arguments: &[&str]) -> Option<String> {
    let Some(interpreter) = std::env::var_os("GEC_PYTHON") else {
        assert!(std::env::var_os("GEC_REQUIRE_VECTORS").is_none(), "GEC_PYTHON is unset");
        println!("not run: GEC_PYTHON is unset");
        return None;
    };
    let mut command = Command::new(interpreter);
    let output = command.current_dir(directory).args(["-c", script]).args(arguments).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8(output.stdout).unwrap())
}
