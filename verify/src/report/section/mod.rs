//! The parts of the page, in their order, and the pieces that they share.

mod article;
mod causes;
mod chain;
mod events;
mod sessions;
mod verdict;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use super::html::Html;
use super::story::{Capped, Row, Story, moment};
use crate::Verdict;

pub struct Page<'a> {
    pub html: Html<&'a mut dyn Write>,
    pub verdict: &'a Verdict,
    pub story: &'a Story,
}

struct Section {
    id: &'static str,
    /// In the contents.
    name: &'static str,
    title: &'static str,
    /// Whether it repeats what the record says, which is only a claim unless the record is valid.
    retells: bool,
    write: fn(&mut Page<'_>) -> io::Result<()>,
}

#[rustfmt::skip]
const SECTIONS: [Section; 11] = [
    Section { id: "chain", name: "Chain of trust", title: "The chain of trust", retells: true, write: chain::write },
    Section { id: "warnings", name: "Warnings", title: "Warnings", retells: true, write: verdict::warnings },
    Section { id: "checks", name: "Checks", title: "What was checked", retells: false, write: verdict::checks },
    Section { id: "sessions", name: "Sessions", title: "Sessions", retells: true, write: sessions::write },
    Section { id: "causes", name: "Causes", title: "What led to what", retells: true, write: causes::write },
    Section { id: "gaps", name: "Gaps", title: "Attestation gaps", retells: true, write: events::gaps },
    Section { id: "alerts", name: "Alerts", title: "Alerts", retells: true, write: events::alerts },
    Section { id: "erasures", name: "Erasures", title: "Erasures and expiries", retells: true, write: events::erasures },
    Section { id: "changes", name: "Changes", title: "Policies, people and other changes", retells: true, write: events::changes },
    Section { id: "article-12", name: "Article 12", title: "EU AI Act, Article 12", retells: false, write: article::write },
    Section { id: "limits", name: "Not checked", title: "What was not checked", retells: false, write: verdict::limits },
];

pub fn write_all(page: &mut Page<'_>, subject: &Path) -> io::Result<()> {
    verdict::head(page, subject)?;
    page.put("<nav>", &[])?;
    SECTIONS.iter().try_for_each(|s| page.put("<a href=\"#{}\">{}</a> ", &[&s.id, &s.name]))?;
    page.put("</nav>\n", &[])?;
    for Section { id, title, retells, write, .. } in &SECTIONS {
        if *retells && !page.verdict.valid {
            page.put(
                "<section id=\"{}\" class=\"unverified\"><h2>Unverified: {}</h2><p class=\"caution\">\
                 This is only what the record claims. Any of it may be false, and more may be \
                 missing.</p>\n",
                &[id, title],
            )?;
        } else {
            page.put("<section id=\"{}\"><h2>{}</h2>\n", &[id, title])?;
        }
        write(page)?;
        page.put("</section>\n", &[])?;
    }
    verdict::foot(page)
}

/// With its thousands set apart.
fn figure(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", figure(thousands), number % 1000),
    }
}

fn counted(number: u64, one: &str, many: &str) -> String {
    format!("{} {}", figure(number), if number == 1 { one } else { many })
}

impl Page<'_> {
    pub fn put(&mut self, template: &'static str, values: &[&dyn Display]) -> io::Result<()> {
        self.html.put(template, values)
    }

    /// Says what was cut from a list.
    fn more(&mut self, count: u64) -> io::Result<()> {
        if count == 0 {
            return Ok(());
        }
        self.put("<p class=\"cut\">Not shown, for lack of room: {} more.</p>\n", &[&figure(count)])
    }

    /// A record that failed cannot show that something did not happen.
    fn none(&mut self, things: &str) -> io::Result<()> {
        let subject = match (self.verdict.valid, self.verdict.is_package) {
            (false, _) => "What could be read of the record",
            (true, true) => "This package, which holds only part of the log,",
            _ if self.verdict.period.is_some() || self.verdict.carried_on_from.is_some() => {
                "The part of the log that was read here"
            }
            (true, false) => "The record",
        };
        self.put("<p class=\"none\">{} has no {}.</p>\n", &[&subject, &things])
    }

    fn figures(&mut self, all: &[(u64, &str)]) -> io::Result<()> {
        self.put("<dl class=\"figures\">", &[])?;
        for (number, name) in all {
            self.put("<div><dt>{}<dd>{}</div>", &[name, &figure(*number)])?;
        }
        self.put("</dl>\n", &[])
    }

    fn session_link(&mut self, number: u64) -> io::Result<()> {
        match self.story.timelines.sessions.contains_key(&number) {
            true => self.put("<a href=\"#s{}\">Session {}</a>", &[&number, &number]),
            false => self.put("Session {}", &[&number]),
        }
    }

    fn table_or_none(&mut self, table: &Capped<Row>, things: &str) -> io::Result<()> {
        if table.rows.is_empty() { self.none(things) } else { self.table(table) }
    }

    /// A long table is folded, so that the sections after it stay within reach.
    fn table(&mut self, table: &Capped<Row>) -> io::Result<()> {
        const UNFOLDED: usize = 25;
        let (first, rest) = table.rows.split_at(table.rows.len().min(UNFOLDED));
        self.rows(first)?;
        if !rest.is_empty() {
            self.put("<details class=\"rest\"><summary>The next {}</summary>", &[&rest.len()])?;
            self.rows(rest)?;
            self.put("</details>\n", &[])?;
        }
        self.more(table.more)
    }

    fn rows(&mut self, rows: &[Row]) -> io::Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.put(
            "<table class=\"events\"><thead><tr><th>Time (UTC)<th>What happened<th>Entry</thead>\n",
            &[],
        )?;
        for row in rows {
            self.put("<tr><td>{}<td>", &[&moment(row.at)])?;
            if let Some(number) = row.session {
                self.session_link(number)?;
                self.put(". ", &[])?;
            }
            self.put("{}<td>{}\n", &[&row.what, &row.entry])?;
        }
        self.put("</table>\n", &[])
    }
}
