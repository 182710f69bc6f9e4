//! The regulator's report: one page that fetches nothing.
//!
//! [`story`] gathers it while the log is verified, and [`section`] writes it afterwards.

mod html;
mod section;
mod story;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use base64ct::{Base64, Encoding};
use gec_records::Digest;

use self::html::Html;
use self::section::Page;
pub use self::story::Story;
use crate::Verdict;

const DOCTYPE: &str = "<!DOCTYPE html>";
const STYLE: &str = include_str!("style.css");
const SCRIPT: &str = include_str!("find.js");

/// Refuses, before any work is done, a place that is no use or where evidence could be lost.
/// An earlier report is emptied, so that it cannot pass for the verdict of a run that gives none.
pub fn clear_place(file: &Path) -> io::Result<()> {
    if !file.is_file() {
        let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty());
        return folder.map_or(Ok(()), |folder| folder.metadata().map(drop));
    }
    let mut start = Vec::new();
    File::open(file)?.take(DOCTYPE.len() as u64).read_to_end(&mut start)?;
    match start.is_empty() || start.eq_ignore_ascii_case(DOCTYPE.as_bytes()) {
        true => File::create(file).map(drop),
        false => Err(io::Error::other("it holds something other than a report")),
    }
}

pub fn write(
    out: &mut dyn Write,
    subject: &Path,
    verdict: &Verdict,
    story: &Story,
) -> io::Result<()> {
    let mut page = Page { html: Html(out), verdict, story };
    let (class, title) = match (verdict.valid, verdict.root_of_trust.is_hardware()) {
        (false, _) => ("failed", "NOT VALID"),
        (true, false) => ("passed soft", "Valid, with no hardware root of trust"),
        (true, true) => ("passed", "Valid"),
    };
    page.html.raw(DOCTYPE)?;
    page.put(
        "\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; \
         style-src 'sha256-{}'; script-src 'sha256-{}'; base-uri 'none'; form-action 'none'\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
         <title>{}: GEC verification report</title><style>",
        &[&hash(STYLE), &hash(SCRIPT), &title],
    )?;
    page.html.raw(STYLE)?;
    page.put("</style></head>\n<body class=\"{}\">", &[&class])?;
    section::write_all(&mut page, subject)?;
    ["<script>", SCRIPT, "</script></body></html>\n"].iter().try_for_each(|t| page.html.raw(t))?;
    page.html.0.flush()
}

/// As a Content Security Policy names an inline style or script. HTML reads CRLF as LF.
fn hash(text: &str) -> String {
    let digest = Digest::of(text.replace("\r\n", "\n").as_bytes());
    Base64::encode(&digest.0, &mut [0; 44]).unwrap_or_default().to_owned()
}
