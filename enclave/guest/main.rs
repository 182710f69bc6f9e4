//! The enclave's runtime, which becomes `/init` of the measured image.

fn main() -> std::process::ExitCode {
    gec_runtime::main()
}
