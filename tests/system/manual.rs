//! The manual's links lead somewhere, and its pages spell out the terms of the specs.

use std::path::{Path, PathBuf};

use crate::mcp::office::repository;

const TERMS: [(&str, &str); 10] = [
    ("AK", "attestation key"),
    ("ALE", "Authority Lifecycle Event"),
    ("CAP", "Constitutional AI Protocol"),
    ("CoRIM", "reference"),
    ("EK", "endorsement key"),
    ("HEM", "Human Escalation Mechanism"),
    ("IDP", "Intent Declaration Primitive"),
    ("KIA", "Kernel Identity Attestation"),
    ("PRD", "Policy Rationale Declaration"),
    ("SAR", "Session Audit Record"),
];

fn pages() -> Vec<(PathBuf, String)> {
    let folders = ["", "docs/guides", "docs/reference"].map(repository);
    let files = folders.iter().flat_map(|folder| folder.read_dir().unwrap().flatten());
    let pages =
        files.map(|file| file.path()).filter(|path| path.extension() == Some("md".as_ref()));
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let slug = |heading: &str| {
        let heading = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        heading.replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    let text = std::fs::read_to_string(page).unwrap();
    text.lines().any(|line| line.starts_with('#') && slug(line) == anchor)
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let (mut links, mut broken) = (0, Vec::new());
    for (path, text) in pages() {
        let targets = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for target in targets.filter(|target| !target.starts_with("https://")) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            links += 1;
            if !file.exists() || !(anchor.is_empty() || has_heading(&file, anchor)) {
                broken.push(format!("{}: {target}", path.display()));
            }
        }
    }
    assert!(links > 100 && broken.is_empty(), "{broken:#?}");
}

/// The conformance table quotes the specs, and points to the glossary instead.
#[test]
fn a_page_that_uses_an_abbreviation_spells_it_out() {
    let mut unexplained = Vec::new();
    for (path, text) in pages().into_iter().filter(|(path, _)| !path.ends_with("conformance.md")) {
        let prose = text.split('`').step_by(2).collect::<Vec<_>>().join(" ");
        let prose = prose.split_whitespace().collect::<Vec<_>>().join(" ");
        for (short, long) in TERMS {
            let mut words = prose.split(|c: char| !c.is_alphanumeric());
            let is_used = words.any(|word| word.trim_end_matches('s') == short);
            if is_used && !prose.to_lowercase().contains(&long.to_lowercase()) {
                unexplained.push(format!("{}: {short}", path.display()));
            }
        }
    }
    assert!(unexplained.is_empty(), "{unexplained:#?}");
}
