//! The verdict and the root of trust, and what was and was not checked.

use std::fmt::Display;
use std::io;
use std::path::Path;

use gec_records::anchors::RootOfTrust;

use super::{Page, figure, moment};
use crate::finding::{Remark, printable};
use crate::report::story::words;

pub fn root_name(root: RootOfTrust) -> &'static str {
    match root {
        RootOfTrust::None => "none",
        RootOfTrust::Emulated => "emulated, not hardware",
        RootOfTrust::Provider => "a cloud provider, not hardware",
        RootOfTrust::Tpm => "hardware TPM",
        RootOfTrust::SevSnp => "AMD SEV-SNP hardware",
    }
}

pub fn head(page: &mut Page<'_>, subject: &Path) -> io::Result<()> {
    let verdict = page.verdict;
    if !verdict.valid {
        page.put("<p class=\"stamp\">NOT VALID: this record failed verification</p>\n", &[])?;
    }
    let kind = if verdict.is_package { "Audit Package" } else { "Export" };
    let name = subject.file_name().unwrap_or(subject.as_os_str()).to_string_lossy();
    page.put(
        "<main><header><p class=\"masthead\"><b>Verification report</b><span>{}: {}</span></p>\n",
        &[&kind, &printable(&name)],
    )?;
    banner(page)?;
    if verdict.valid {
        assurance(page)?;
        subject_matter(page)?;
    }
    page.put("</header>\n", &[])?;
    if !verdict.valid {
        page.put(
            "<section><h2>What failed</h2><p>One fault often causes several findings. Start from \
             the first.</p>\n",
            &[],
        )?;
        remarks(page, &verdict.findings, verdict.unlisted_findings)?;
        page.put("</section>\n", &[])?;
    }
    Ok(())
}

pub fn warnings(page: &mut Page<'_>) -> io::Result<()> {
    let verdict = page.verdict;
    if verdict.warnings.is_empty() {
        return page.none("warnings");
    }
    page.put("<p>The record discloses these itself. Read it with them in mind.</p>\n", &[])?;
    remarks(page, &verdict.warnings, verdict.unlisted_warnings)
}

fn banner(page: &mut Page<'_>) -> io::Result<()> {
    let (verdict, root) = (page.verdict, page.verdict.root_of_trust);
    let (word, mark, meaning) = match verdict.valid {
        true => (
            "VALID",
            "M7 12.5l3.5 3.5 6.5-7.5",
            format!("This {} That does not mean that all it tells of was right.", verdict.meaning()),
        ),
        false => (
            "NOT VALID",
            "M7.5 7.5l9 9m0-9l-9 9",
            "This record failed verification. Do not rely on it, or on what this page repeats of it.".into(),
        ),
    };
    page.put(
        "<div class=\"banner\"><div class=\"verdict\"><h1><svg viewBox=\"0 0 24 24\" \
         aria-hidden=\"true\"><circle cx=\"12\" cy=\"12\" r=\"11\"/><path d=\"{}\"/></svg>{}</h1>\
         <p>{}",
        &[&mark, &word, &meaning],
    )?;
    if verdict.valid && !verdict.warnings.is_empty() {
        let count = verdict.warnings.len() as u64 + verdict.unlisted_warnings;
        page.put(
            " <a href=\"#warnings\">Read its {}.</a>",
            &[&super::counted(count, "warning", "warnings")],
        )?;
    }
    let (name, meaning) = match verdict.valid || !root.is_hardware() {
        true => (root_name(root), verdict.root_in_words()),
        false => (
            "not established",
            "It shows evidence from hardware, but that cannot vouch for a record that failed.",
        ),
    };
    let class = if verdict.valid && root.is_hardware() { "root" } else { "root weak" };
    page.put(
        "</p></div><div class=\"{}\"><h2>Root of trust: {}</h2><p>{}</p></div></div>\n",
        &[&class, &name, &meaning],
    )
}

fn assurance(page: &mut Page<'_>) -> io::Result<()> {
    page.put("<h2>Whom it rests on</h2><ul class=\"remarks\" id=\"assurance\">\n", &[])?;
    for (what, part) in page.verdict.assurance.parts() {
        page.put(
            "<li><b>{}</b><span>{} <small>{}</small></span>\n",
            &[&what, &part.whom(), &part.detail],
        )?;
    }
    page.put("</ul>\n", &[])
}

fn subject_matter(page: &mut Page<'_>) -> io::Result<()> {
    let counts = page.verdict.counts;
    page.put(
        "<p>A Governing Enforcement Component (GEC) decides what AI agents may do, and records \
         each decision.",
        &[],
    )?;
    if let Some((from, to)) = page.story.period {
        page.put(
            " This record runs from <time>{}</time> to <time>{}</time> UTC.",
            &[&moment(from), &moment(to)],
        )?;
    }
    page.put("</p>\n", &[])?;
    page.figures(&[
        (counts.sessions, "Sessions"),
        (counts.entries, "Log entries"),
        (counts.signatures, "Signatures checked"),
        (counts.alerts, "Alerts"),
        (page.story.gaps.rows.len() as u64 + page.story.gaps.more, "Attestation gaps"),
        (counts.keys_destroyed, "Data keys destroyed"),
    ])
}

fn remarks(page: &mut Page<'_>, all: &[Remark<impl Display>], unlisted: u64) -> io::Result<()> {
    page.put("<ul class=\"remarks\">\n", &[])?;
    for Remark { code, place, message } in all {
        page.put(
            "<li><b>{}</b><span>{} <small>{}, {}</small></span>\n",
            &[&words(code), message, place, code],
        )?;
    }
    page.put("</ul>\n", &[])?;
    page.more(unlisted)
}

fn sentences(page: &mut Page<'_>, class: &str, all: &[String]) -> io::Result<()> {
    page.put("<ul class=\"{}\">", &[&class])?;
    all.iter().try_for_each(|sentence| page.put("<li>{}\n", &[sentence]))?;
    page.put("</ul>\n", &[])
}

pub fn checks(page: &mut Page<'_>) -> io::Result<()> {
    let verdict = page.verdict;
    if verdict.valid {
        return sentences(page, "holds", &verdict.holds);
    }
    let faults = verdict.findings.len() as u64 + verdict.unlisted_findings;
    page.put(
        "<p>Faults found: {}. The checks rest on one another, so none is said to have passed.</p>\n",
        &[&figure(faults)],
    )
}

pub fn limits(page: &mut Page<'_>) -> io::Result<()> {
    sentences(page, "limits", &page.verdict.not_checked)
}

pub fn foot(page: &mut Page<'_>) -> io::Result<()> {
    let verdict = page.verdict;
    page.put("<footer><p><b>{}</b></p>", &[&verdict.headline()])?;
    if let Some(instance) = verdict.gec_instance_id.as_ref().filter(|_| verdict.valid) {
        page.put("<p>GEC instance <code>{}</code></p>", &[instance])?;
    }
    page.put(
        "<p>Written by <code>gec verify</code> {}. This page is not signed. Rely on it only if you \
         made it yourself, with a trust file that you obtained separately.</p></footer></main>\n",
        &[&env!("CARGO_PKG_VERSION")],
    )
}
