//! `gec demo`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use gec_operator::deployment::{Platform, TRUST};

use super::Report;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to write the export: a directory that is empty or does not exist
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[arg(long, value_enum, default_value = "qemu")]
    platform: Platform,
}

pub fn run(Arguments { out, platform }: Arguments) -> Result<Report> {
    let started = Instant::now();
    let say = |text: &str| eprintln!("[{:5.1} s] {text}", started.elapsed().as_secs_f32());
    gec_operator::demo::run(&out, platform, &say)?;
    let flag = if platform == Platform::Qemu { " --require-independent" } else { "" };
    say(&format!(
        "Everything is stopped. Running `gec verify {0} --trust {0}/{TRUST}{flag}`\n",
        out.display()
    ));
    let (trust, report) = (out.join(TRUST), Some(out.join("report.html")));
    super::verify(&gec_verify::Arguments {
        path: out,
        trust,
        report,
        require_independent: platform == Platform::Qemu,
        ..Default::default()
    })
}
