//! The picture of why a record is believed: root, quote, key, records.

use std::io;

use gec_records::anchors::RootOfTrust;

use super::{Page, counted, moment};
use crate::finding::printable;
use crate::report::story::{Boots, Identity};

/// More keys than this are folded.
const UNFOLDED: usize = 5;

/// How a link is drawn. Its line and its word differ, so that it reads without colour.
#[derive(Clone, Copy)]
enum State {
    Checked,
    Emulated,
    Absent,
    Unverified,
}

impl State {
    fn class_and_word(self) -> (&'static str, &'static str) {
        match self {
            Self::Checked => ("checked", "Checked"),
            Self::Emulated => ("weak", "Emulated"),
            Self::Absent => ("absent", "Absent"),
            Self::Unverified => ("absent", "Unverified"),
        }
    }
}

pub fn write(page: &mut Page<'_>) -> io::Result<()> {
    let boots = &page.story.boots;
    page.put(
        "<p>Each link should vouch for the next. A root of trust signs a quote, which says what \
         code started and which key it holds. That key signs the records.</p>\n",
        &[],
    )?;
    if boots.rows.is_empty() {
        return page.none("attested key");
    }
    let (first, rest) = boots.rows.split_at(boots.rows.len().min(UNFOLDED));
    first.iter().try_for_each(|boots| picture(page, boots))?;
    if !rest.is_empty() {
        page.put("<details class=\"rest\"><summary>The next {}</summary>", &[&rest.len()])?;
        rest.iter().try_for_each(|boots| picture(page, boots))?;
        page.put("</details>\n", &[])?;
    }
    page.more(boots.more)
}

fn picture(page: &mut Page<'_>, boots: &Boots) -> io::Result<()> {
    let Identity { root_of_trust, image, key, label } = &boots.identity;
    let (state, root) = match root_of_trust {
        RootOfTrust::None => (State::Absent, "No chip or processor vouches for this GEC."),
        RootOfTrust::Emulated => (State::Emulated, "Software that stands in for a security chip."),
        RootOfTrust::Provider => (State::Emulated, "A cloud provider's software, on its word."),
        RootOfTrust::Tpm => (State::Checked, "A TPM security chip that your trust file accepts."),
        RootOfTrust::SevSnp => (State::Checked, "An AMD processor that your trust file accepts."),
    };
    let quote = match image {
        Some(image) => format!("Names the approved code: {}.", printable(image)),
        None => "Nothing proves which code ran.".to_owned(),
    };
    let short: String = key.to_string().chars().take(12).collect();
    let certified = if page.verdict.valid { ", certified by the verifier" } else { "" };
    let signed = if page.verdict.valid { ", sealed by a signed checkpoint" } else { "" };
    let links = [
        ("Root", state, root.to_owned()),
        ("Quote", state, quote),
        ("Key", State::Checked, format!("{short}…, labelled {label}{certified}.")),
        (
            "Records",
            State::Checked,
            format!("Entries {} to {}{signed}.", boots.first_entry, boots.last_entry),
        ),
    ];
    page.put("<figure><ol class=\"links\">", &[])?;
    for (name, state, text) in links {
        let (class, word) =
            if page.verdict.valid { state } else { State::Unverified }.class_and_word();
        page.put(
            "<li class=\"{}\"><b>{}</b> <em>{}</em><p>{}</p>",
            &[&class, &name, &word, &text],
        )?;
    }
    page.put(
        "</ol><figcaption>{} of the GEC, from {} UTC. Key <code>{}</code></figcaption></figure>\n",
        &[&counted(boots.count, "start", "starts"), &moment(boots.at), key],
    )
}
