//! The commands that stand for one operation each, and those that read the log.

mod authority;
mod listing;
mod reading;
mod registry;

use anyhow::Result;
use serde_json::{Value, json};

use crate::command::request::Signing;
use crate::command::{Report, shown};
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    #[command(flatten)]
    Registry(registry::Command),
    #[command(flatten)]
    Authority(authority::Command),
    #[command(flatten)]
    Reading(reading::Command),
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    match command {
        Command::Registry(command) => registry::run(deployment, command),
        Command::Authority(command) => authority::run(deployment, command),
        Command::Reading(command) => reading::run(deployment, command),
    }
}

/// An operation, and what to say once the GEC has acknowledged it.
struct Step {
    operation: Value,
    done: String,
}

impl Step {
    fn new(operation: &str, arguments: Value, done: impl ToString) -> Self {
        Self { operation: json!({operation: arguments}), done: done.to_string() }
    }

    fn take(self, deployment: &Deployment, signing: &Signing) -> Result<Report> {
        signing.call(deployment, self.operation)?;
        Ok(Report::done(self.done))
    }
}

/// Identifiers and times go into an operation as text.
fn text(value: Option<impl ToString>) -> Value {
    value.map(|value| value.to_string()).into()
}

/// Aligned columns under their headings. Nothing in a cell can act on a terminal.
fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<Value>>) -> String {
    let cell = |value: &Value| if value.is_null() { "-".to_owned() } else { shown(value) };
    let mut lines: Vec<Vec<String>> = vec![headings.iter().map(|h| h.to_uppercase()).collect()];
    lines.extend(rows.into_iter().map(|row| row.iter().map(cell).collect()));
    if lines.len() == 1 {
        return "There are none.\n".to_owned();
    }
    // One long cell is not to push every other row off the screen.
    let width = |column: usize| {
        lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0).min(48)
    };
    let widths: Vec<_> = (0..headings.len()).map(width).collect();
    let aligned = |line: &Vec<String>| {
        let cells = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    lines.iter().map(aligned).collect()
}

/// The members of each of `records` that `columns` names, as a table.
fn table_of(columns: &[&str], records: &Value) -> String {
    let row = |record: &Value| columns.iter().map(|name| record[name].clone()).collect();
    table(columns, records.as_array().into_iter().flatten().map(row))
}
