//! The sections that list events: gaps, alerts, erasures and other changes.

use std::io;

use gec_records::Time;

use super::{Page, counted, figure, moment};
use crate::report::story::words;

pub fn gaps(page: &mut Page<'_>) -> io::Result<()> {
    let story = page.story;
    page.put(
        "<p>A verifier vouches for the GEC for a limited time, and must keep renewing that. A gap \
         is a time when it did not. It counts from the last good check, since nobody knows when \
         after that the trouble began, so it can take in sessions that had ended by the failure.</p>\n",
        &[],
    )?;
    match story.period.filter(|_| !story.gaps.rows.is_empty()) {
        Some(period) => strip(page, period)?,
        None => page.none("gaps")?,
    }
    page.table(&story.notices)
}

/// The record's period as a bar, with each gap wide enough to see.
fn strip(page: &mut Page<'_>, (start, end): (Time, Time)) -> io::Result<()> {
    const WIDTH: u64 = 1000;
    const LEAST: u64 = 4;
    let gaps = &page.story.gaps;
    let span = end.millis().saturating_sub(start.millis()).max(1);
    let place =
        |time: Time| (time.millis().saturating_sub(start.millis()) * WIDTH / span).min(WIDTH);
    page.put(
        "<figure><svg class=\"strip\" viewBox=\"0 0 1000 1\" preserveAspectRatio=\"none\" \
         role=\"img\" aria-label=\"The gaps in the record's period\">",
        &[],
    )?;
    for (from, to) in &gaps.rows {
        let width = place(to.unwrap_or(end)).saturating_sub(place(*from)).max(LEAST);
        page.put(
            "<rect x=\"{}\" width=\"{}\" height=\"1\"/>",
            &[&place(*from).min(WIDTH - width), &width],
        )?;
    }
    let open = match (gaps.rows.last(), gaps.more) {
        (Some((_, None)), 0) => ". The record does not show the end of the last",
        _ => "",
    };
    page.put(
        "</svg><figcaption class=\"ends\"><span>{}</span><span>Dark: {}{}</span><span>{}</span>\
         </figcaption></figure>\n",
        &[&moment(start), &counted(gaps.rows.len() as u64, "gap", "gaps"), &open, &moment(end)],
    )?;
    page.more(gaps.more)
}

pub fn alerts(page: &mut Page<'_>) -> io::Result<()> {
    let alerts = &page.story.alerts;
    if alerts.is_empty() {
        return page.none("alerts");
    }
    for (severity, table) in alerts.iter().rev() {
        let count = figure(table.rows.len() as u64 + table.more);
        page.put("<h3>{}: {}</h3>\n", &[&words(severity), &count])?;
        page.table(table)?;
    }
    Ok(())
}

pub fn erasures(page: &mut Page<'_>) -> io::Result<()> {
    let (story, counts) = (page.story, page.verdict.counts);
    page.put(
        "<p>Personal data that the GEC finds is logged only in encrypted envelopes, and is erased \
         by destroying their keys. An entry that outlives its retention period is deleted, and only \
         its fingerprint stays. The GEC signs for both. Nobody can prove from outside that no copy \
         was kept.</p>\n",
        &[],
    )?;
    page.figures(&[
        (counts.envelopes, "Envelopes"),
        (counts.keys_destroyed, "Data keys destroyed"),
        (counts.payloads_expired, "Entries expired"),
    ])?;
    page.put("<h3>Erasures and legal holds</h3>\n", &[])?;
    if page.verdict.is_package {
        page.put(
            "<p class=\"none\">A package does not hold these. A key that was erased shows in its \
             session's timeline.</p>\n",
            &[],
        )?;
    } else {
        page.table_or_none(&story.erasures, "erasures or legal holds")?;
    }
    page.put("<h3>Expiries</h3>\n", &[])?;
    page.table_or_none(&story.expiries, "expiries")?;
    if counts.unexpired_evidence > 0 {
        page.put(
            "<p class=\"cut\">The entries of {} are still in the record.</p>\n",
            &[&counted(counts.unexpired_evidence, "expiry", "expiries")],
        )?;
    }
    Ok(())
}

pub fn changes(page: &mut Page<'_>) -> io::Result<()> {
    page.table_or_none(&page.story.changes, "such changes")
}
