//! The last step of `scripts/release`: packs a runtime with the locked packages.

use std::env;
use std::path::Path;
use std::process::ExitCode;

use gec_qemu::Release;

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [name, commit, runtime, sysroot, out_dir] = &arguments[..] else {
        eprintln!("usage: gec-pack NAME COMMIT RUNTIME SYSROOT OUT");
        return ExitCode::from(2);
    };
    let [runtime, sysroot, out_dir] = [runtime, sysroot, out_dir].map(Path::new);
    // A release whose measurements cannot be predicted is of no use to a verifier.
    match Release::pack_from(name, commit, runtime, sysroot, out_dir).and_then(|it| it.describe()) {
        Ok(_) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
