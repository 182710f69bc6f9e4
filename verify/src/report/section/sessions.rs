//! Each session's timeline.

use std::io;

use super::{Page, counted, figure, moment};
use crate::report::story::{Session, TEXT_BYTES, words};

/// Up to this many sessions are shown unfolded.
const UNFOLDED: usize = 12;
/// More than this many are folded in groups of this size.
const GROUP: usize = 200;

pub fn write(page: &mut Page<'_>) -> io::Result<()> {
    let timelines = &page.story.timelines;
    let all: Vec<_> = timelines.sessions.iter().collect();
    if all.is_empty() {
        return page.none("sessions");
    }
    page.put(
        "<p>A session is one agent's work on one object. A diamond marks what is notable: a denial, \
         a referral to a person, an alert or a change of authority. Times are UTC, and text past \
         {} bytes ends in an ellipsis.</p>\n",
        &[&TEXT_BYTES],
    )?;
    cuts(page)?;
    let is_long = all.len() > GROUP;
    if is_long {
        page.put(
            "<p class=\"cut paper\">Only the sessions that were opened on screen are printed.</p>",
            &[],
        )?;
    }
    page.put(
        "<p id=\"find\" hidden><input type=\"search\" aria-label=\"Find a session\" \
         placeholder=\"Find a session by its number, id, agent or any word\"> \
         <label><input type=\"checkbox\"> Notable only</label></p>\
         <p id=\"found\" class=\"cut\" role=\"status\"></p>\n<div id=\"list\" class=\"{}\">",
        &[&if is_long { "long" } else { "short" }],
    )?;
    for group in all.chunks(GROUP) {
        if let Some(((first, opening), (last, _))) =
            group.first().zip(group.last()).filter(|_| is_long)
        {
            let notable = group.iter().filter(|(_, session)| session.is_notable).count();
            page.put(
                "<details class=\"group\"><summary><b>Sessions {} to {}</b> <span>from {}</span> \
                 <span>{} notable</span></summary>\n",
                &[first, last, &moment(opening.opened_at), &notable],
            )?;
        }
        for (number, one) in group {
            session(page, **number, one, all.len() <= UNFOLDED)?;
        }
        page.put(if is_long { "</details>\n" } else { "" }, &[])?;
    }
    page.put("</div>\n", &[])
}

fn cuts(page: &mut Page<'_>) -> io::Result<()> {
    let timelines = &page.story.timelines;
    let left_out: usize = timelines.sessions.values().map(|session| session.left_out).sum();
    if timelines.unlisted > 0 {
        page.put(
            "<p class=\"cut\">Only the first {} sessions are listed. {} more are not.</p>\n",
            &[&figure(timelines.sessions.len() as u64), &figure(timelines.unlisted)],
        )?;
    }
    if left_out > 0 {
        page.put(
            "<p class=\"cut\">To keep this page usable, long timelines are cut short, by {} in all. \
             Each says how many it lacks. Verification covered them all. For more detail, make a \
             report of an Audit Package of fewer sessions.</p>\n",
            &[&counted(left_out as u64, "step", "steps")],
        )?;
    }
    Ok(())
}

fn session(page: &mut Page<'_>, number: u64, session: &Session, unfolded: bool) -> io::Result<()> {
    let mut tally = vec![counted(session.actions, "action", "actions")];
    let others = [
        (session.denials, "denial", "denials"),
        (session.referrals, "referral", "referrals"),
        (session.alerts, "alert", "alerts"),
    ];
    tally.extend(
        others.iter().filter(|(n, ..)| *n > 0).map(|(n, one, many)| counted(*n, one, many)),
    );
    tally.extend(session.reported_by.map(|_| "reported".to_owned()));
    tally.extend(session.closed.is_none().then(|| "still open".to_owned()));
    page.put(
        "<details id=\"s{}\" class=\"session{}\"{}><summary><b>Session {}</b> <span>{} on {}</span> \
         <span>{}</span></summary><ol>",
        &[
            &number,
            &if session.is_notable { " notable" } else { "" },
            &if unfolded { " open" } else { "" },
            &number,
            &session.agent,
            &session.object_type,
            &tally.join(", "),
        ],
    )?;
    let source =
        session.reported_by.map(|by| format!(" The GEC did not decide it: {by} reported it."));
    let opened = format!("Opened as {}.{}", session.id, source.unwrap_or_default());
    let mut steps: Vec<_> = vec![(session.entry, session.opened_at, &opened, false)];
    steps.extend(
        session.steps().into_iter().map(|(row, notable)| (row.entry, row.at, &row.what, notable)),
    );
    let closed = session.closed.map(|(entry, at, reason)| {
        let record = match session.sar_id {
            Some(id) => format!("Audit record {id}."),
            None => "Its audit record waits for a receipt.".to_owned(),
        };
        (entry, at, format!("Closed: {}. {record}", words(reason)))
    });
    steps.extend(closed.iter().map(|(entry, at, what)| (*entry, *at, what, false)));
    steps.sort_by_key(|(entry, ..)| *entry);
    for (entry, at, what, is_notable) in steps {
        page.put(if is_notable { "<li class=\"notable\">" } else { "<li>" }, &[])?;
        page.put("<i>{}</i> {} <small>{}</small>", &[&moment(at), what, &entry])?;
    }
    page.put("</ol>", &[])?;
    if session.expired > 0 {
        page.put(
            "<p class=\"cut\">Expired and deleted: {}. Its steps could not be checked.</p>",
            &[&counted(session.expired, "entry", "entries")],
        )?;
    }
    page.more(session.left_out as u64)?;
    page.put("</details>\n", &[])
}
