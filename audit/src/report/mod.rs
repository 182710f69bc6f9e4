//! The regulator's report: one page, with no script and nothing fetched.

mod html;
mod story;

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use gec_records::event::EventType;

use self::html::Html;
pub use self::story::Story;
use self::story::{Capped, Row, Session};
use crate::Verdict;
use crate::finding::{Remark, printable};

/// Up to this many sessions are shown unfolded. More are folded, in groups of this size.
const GROUP: usize = 100;

type Page = Html<BufWriter<File>>;

pub fn write(file: &Path, subject: &Path, verdict: &Verdict, story: &Story) -> io::Result<()> {
    let page = &mut Html(BufWriter::new(File::create(file)?));
    head(page, subject, verdict, story)?;
    remarks(page, "What failed", &verdict.findings, verdict.unlisted_findings)?;
    remarks(page, "Warnings", &verdict.warnings, verdict.unlisted_warnings)?;
    sentences(page, "holds", verdict.holds_heading(), &verdict.holds)?;
    boots(page, story)?;
    sessions(page, story)?;
    causes(page, story)?;
    heading(page, "gaps", "Attestation gaps and the verifier's notices")?;
    table(page, &story.gaps)?;
    heading(page, "alerts", "Alerts, the gravest first")?;
    story.alerts.values().rev().try_for_each(|alerts| table(page, alerts))?;
    if story.alerts.is_empty() {
        page.put("<p>None.</p>", &[])?;
    }
    heading(page, "changes", "Policies, principals and other changes")?;
    table(page, &story.changes)?;
    article_12(page, story)?;
    sentences(page, "limits", "What was not checked", &verdict.not_checked)?;
    page.put("<p><b>{}</b></p></body></html>\n", &[&verdict.headline()])?;
    page.0.flush()
}

fn head(page: &mut Page, subject: &Path, verdict: &Verdict, story: &Story) -> io::Result<()> {
    let (class, word) = if verdict.valid { ("passed", "Valid") } else { ("failed", "NOT VALID") };
    page.put(
        concat!(
            "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">",
            "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">",
            "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">",
            "<title>{}: GEC verification report</title><style>\n",
            include_str!("style.css"),
            "</style></head>\n<body class=\"{}\"><header><h1>{}</h1>",
        ),
        &[&word, &class, &verdict.headline()],
    )?;
    let strength = if verdict.root_of_trust.is_hardware() { "" } else { "weak" };
    page.put(
        "<p class=\"{}\"><b>Root of trust: {}.</b> {}</p></header>\n",
        &[&strength, &verdict.root_of_trust, &verdict.root_in_words()],
    )?;
    let (name, counts) = (subject.file_name().unwrap_or(subject.as_os_str()), verdict.counts);
    page.put(
        "<p>A Governing Enforcement Component (GEC) decides what AI agents may do, and records it. \
         This page reports on <b>{}</b>, from GEC instance {}. Entries: {}. Sessions: {}. Alerts: {}.",
        &[
            &printable(&name.to_string_lossy()),
            &verdict.gec_instance_id.as_deref().unwrap_or("unknown"),
            &counts.entries,
            &counts.sessions,
            &counts.alerts,
        ],
    )?;
    story.period.map_or(Ok(()), |(from, to)| page.put(" It runs from {} to {}.", &[&from, &to]))?;
    page.put(
        "</p><p class=\"note\">This page is not signed. Rely on it only if you made it yourself, with \
         <code>gec verify</code> and a trust file that you obtained separately.</p>\n\
         <nav><a href=\"#chain\">Chain of trust</a> <a href=\"#sessions\">Sessions</a> \
         <a href=\"#causes\">Causes</a> <a href=\"#gaps\">Gaps</a> <a href=\"#alerts\">Alerts</a> \
         <a href=\"#changes\">Changes</a> <a href=\"#article-12\">Article 12</a> \
         <a href=\"#limits\">Not checked</a></nav>\n",
        &[],
    )
}

fn heading(page: &mut Page, id: &str, title: &str) -> io::Result<()> {
    page.put("<h2 id=\"{}\">{}</h2>\n", &[&id, &title])
}

fn more(page: &mut Page, count: u64) -> io::Result<()> {
    match count {
        0 => Ok(()),
        _ => page.put(
            "<p class=\"note\">{} more were checked, and are not shown here.</p>\n",
            &[&count],
        ),
    }
}

fn remarks(
    page: &mut Page,
    title: &str,
    all: &[Remark<impl Display>],
    unlisted: u64,
) -> io::Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    page.put("<h2>{}</h2><table><tr><th>Code<th>Where<th>What</tr>\n", &[&title])?;
    for Remark { code, place, message } in all {
        page.put("<tr><td class=\"fixed\"><b>{}</b><td>{}<td>{}</tr>\n", &[code, place, message])?;
    }
    page.put("</table>\n", &[])?;
    if unlisted > 0 {
        page.put("<p>There are {} more of these kinds.</p>\n", &[&unlisted])
    } else {
        Ok(())
    }
}

fn sentences(page: &mut Page, id: &str, title: &str, all: &[String]) -> io::Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    heading(page, id, title)?;
    page.put("<ul>", &[])?;
    all.iter().try_for_each(|sentence| page.put("<li>{}</li>\n", &[sentence]))?;
    page.put("</ul>\n", &[])
}

fn table(page: &mut Page, table: &Capped<Row>) -> io::Result<()> {
    if table.rows.is_empty() {
        return if table.more == 0 {
            page.put("<p>None.</p>\n", &[])
        } else {
            more(page, table.more)
        };
    }
    page.put("<table><tr><th>Entry<th>Time (UTC)<th>Session<th>What happened</tr>\n", &[])?;
    for row in &table.rows {
        let session = row.session.map(|number| number.to_string()).unwrap_or_default();
        page.put(if row.is_notable { "<tr class=\"notable\">" } else { "<tr>" }, &[])?;
        page.put(
            "<td class=\"fixed\">{}<td class=\"fixed\">{}<td class=\"fixed\">{}<td>{}</tr>\n",
            &[&row.entry, &row.at, &session, &row.what],
        )?;
    }
    page.put("</table>\n", &[])?;
    more(page, table.more)
}

fn boots(page: &mut Page, story: &Story) -> io::Result<()> {
    heading(page, "chain", "The chain of trust")?;
    page.put(
        "<p>Each line is one start of the GEC. The root of trust signs a quote, which says what code \
         started and which key it holds. That key signs the records.</p>\n",
        &[],
    )?;
    for boot in &story.boots.rows {
        let quote = match &boot.image {
            Some(image) => format!("Shows the approved image {}", printable(image)),
            None => "None holds: the code is not proven".to_owned(),
        };
        page.put(
            "<ol class=\"flow\"><li><b>Root of trust</b>{}<li><b>Quote</b>{}\
             <li><b>Key, labelled {}</b>{}<li><b>Records</b>{}, from entry {} at {}</ol>\n",
            &[
                &boot.root_of_trust,
                &quote,
                &boot.label,
                &boot.key,
                &boot.entries,
                &boot.first_entry,
                &boot.at,
            ],
        )?;
    }
    more(page, story.boots.more)
}

fn sessions(page: &mut Page, story: &Story) -> io::Result<()> {
    heading(page, "sessions", "Sessions")?;
    page.put("<p>Denials, referrals to a human, alerts and changes of authority are shaded as notable.</p>\n", &[])?;
    let all: Vec<_> = story.sessions.iter().collect();
    let is_long = all.len() > GROUP;
    for group in all.chunks(GROUP) {
        if let Some(((first, _), (last, _))) = group.first().zip(group.last()).filter(|_| is_long) {
            let notable = group.iter().filter(|(_, session)| session.notable > 0).count();
            let summary = "<details><summary>Sessions {} to {}: {} with notable events</summary>\n";
            page.put(summary, &[first, last, &notable])?;
        }
        group.iter().try_for_each(|(number, one)| session(page, **number, one, !is_long))?;
        page.put(if is_long { "</details>\n" } else { "" }, &[])?;
    }
    more(page, story.unlisted_sessions)
}

fn session(page: &mut Page, number: u64, session: &Session, unfolded: bool) -> io::Result<()> {
    let class = if session.notable > 0 { "notable" } else { "" };
    let end = session.closed.map_or("still open", |reason| reason.as_str());
    page.put(
        "<details id=\"s{}\"{}><summary class=\"{}\"><b>Session {}</b>: {} on {}, {}. Actions: {}. Notable: {}.</summary>\
         <p class=\"note\">{}, opened at {}.",
        &[
            &number,
            &if unfolded { " open" } else { "" },
            &class,
            &number,
            &session.agent,
            &session.object_type,
            &end,
            &session.actions,
            &session.notable,
            &session.id,
            &session.opened_at,
        ],
    )?;
    if let Some(source) = session.reported_by {
        page.put(" Decided elsewhere, and reported by {}.", &[&source])?;
    }
    page.put("</p>", &[])?;
    table(page, &session.timeline)?;
    page.put("</details>\n", &[])
}

fn causes(page: &mut Page, story: &Story) -> io::Result<()> {
    heading(page, "causes", "What caused what: sessions and recoveries")?;
    if story.causes.rows.is_empty() && story.recoveries.rows.is_empty() {
        return page.put("<p>No session names a cause, and no authority changed.</p>\n", &[]);
    }
    for (child, parent) in &story.causes.rows {
        page.put("<ol class=\"flow\">", &[])?;
        for number in [*parent, Some(*child)] {
            match number.and_then(|number| Some((number, story.sessions.get(&number)?))) {
                Some((number, session)) => {
                    page.put(
                        "<li><b><a href=\"#s{}\">Session {}</a></b>{}",
                        &[&number, &number, &session.agent],
                    )?;
                }
                None => page.put("<li>A session that is not in this record", &[])?,
            }
        }
        page.put("</ol>\n", &[])?;
    }
    more(page, story.causes.more)?;
    for chain in &story.recoveries.rows {
        page.put("<ol class=\"flow\">", &[])?;
        for row in chain {
            let session =
                row.session.map(|number| format!(", session {number}")).unwrap_or_default();
            page.put("<li><b>Entry {}{}</b>{}", &[&row.entry, &session, &row.what])?;
        }
        page.put("</ol>\n", &[])?;
    }
    more(page, story.recoveries.more)
}

/// GAR 11.1, Table 2.
fn article_12(page: &mut Page, story: &Story) -> io::Result<()> {
    use EventType::*;
    let count = |kind| story.counts.get(&kind).copied().unwrap_or(0);
    let rows = [
        (
            "12(1) Automatic logging",
            "The GEC writes an append-only log",
            format!("Entries: {}", story.counts.values().sum::<u64>()),
        ),
        (
            "12(2) Logging period",
            "Each Session Audit Record is dated; how long it is kept cannot be seen here",
            format!("Session Audit Records: {}", count(SarGenerated)),
        ),
        (
            "12(3) Traceability",
            "Each action is tied to an intent and a decision",
            format!(
                "Intents: {}. Actions: {}. Denials: {}",
                count(IdpSubmitted),
                count(StateTransitioned),
                count(CedarDeny)
            ),
        ),
        (
            "12(3) Human oversight",
            "Each decision names who made it, with any rationale",
            format!(
                "Referrals: {}. Decisions: {}. Rationales: {}",
                count(HemTriggered),
                count(HemDecisionReceived),
                count(DrrRecorded)
            ),
        ),
        (
            "12(3) Policy record",
            "The log holds each policy, and the reasons declared for referrals",
            format!(
                "Policies: {}. Declared reasons: {}",
                count(PolicyLoaded),
                count(PrdRegistered)
            ),
        ),
    ];
    heading(page, "article-12", "EU AI Act, Article 12")?;
    page.put(
        "<p>The mapping is that of GAR-02, section 11.1. It shows where to look, and is not a finding of compliance.</p>\
         <table><tr><th>Provision<th>Mechanism<th>In this record</tr>\n",
        &[],
    )?;
    for (provision, mechanism, found) in &rows {
        page.put("<tr><td class=\"fixed\">{}<td>{}<td>{}</tr>\n", &[provision, mechanism, found])?;
    }
    page.put("</table>\n", &[])
}
