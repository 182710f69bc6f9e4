//! For the tests of several crates: a second opinion from Python.

use std::path::Path;
use std::process::Command;

/// Runs a Python script and returns what it prints, unless no interpreter is given.
pub fn python(script: &str, directory: &Path, arguments: &[&str]) -> Option<String> {
    let interpreter = crate::needs::outside("GEC_PYTHON")?;
    let mut command = Command::new(interpreter);
    let output = command.current_dir(directory).args(["-c", script]).args(arguments).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8(output.stdout).unwrap())
}
