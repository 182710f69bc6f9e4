//! `gec policy list`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_operator::deployment::Deployment;
use gec_operator::listing::Reader;
use gec_records::Name;
use gec_records::event::history::END_USERS;
use serde_json::{Value, json};

use crate::command::request::{Signing, read_text};
use crate::command::{Report, shown};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a list hold just what a file holds
    #[command(after_help = "Example:\n  gec policy list set payees payees.txt")]
    Set {
        #[arg(value_parser = list_name)]
        list: Name,
        /// One member to a line, or - for standard input. A line that begins with # is a comment
        file: PathBuf,
        #[command(flatten)]
        signing: Signing,
    },
    /// Add members, and make the list if it is new
    #[command(after_help = "Example:\n  gec policy list add payees DE89370400440532013000")]
    Add(Edit),
    /// Take members off a list. `gec erase` also forgets that they were on it
    #[command(after_help = "Example:\n  gec policy list remove payees DE89370400440532013000")]
    Remove(Edit),
    /// End a list. A rule that still reads it then denies
    #[command(after_help = "Example:\n  gec policy list drop payees")]
    Drop {
        list: Name,
        #[command(flatten)]
        signing: Signing,
    },
    /// Show the size of each list, or who is on one
    #[command(
        after_help = "Examples:\n  gec policy list show\n  gec policy list show payees --purpose 'Yearly review'"
    )]
    Show {
        list: Option<Name>,
        /// Print its members, for this reason. It takes `gec personal-data grant`, and is logged
        #[arg(long, value_name = "TEXT", requires = "list")]
        purpose: Option<String>,
        #[command(flatten)]
        signing: Signing,
    },
}

#[derive(clap::Args)]
pub struct Edit {
    #[arg(value_parser = list_name)]
    list: Name,
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<String>,
    #[command(flatten)]
    signing: Signing,
}

fn list_name(text: &str) -> Result<Name, &'static str> {
    let is_word = text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !text.starts_with(char::is_numeric);
    Name::new(text)
        .filter(|name| is_word || *name == END_USERS)
        .ok_or("a policy can name only letters, digits and _")
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    let (list, member, value, signing) = match command {
        Command::Set { list, file, signing } => {
            (list, "members", json!(members_in(&file)?), signing)
        }
        Command::Add(Edit { list, members, signing }) => (list, "add", json!(members), signing),
        Command::Remove(Edit { list, members, signing }) => {
            (list, "remove", json!(members), signing)
        }
        Command::Drop { list, signing } => (list, "drop", json!(true), signing),
        Command::Show { list, purpose, signing } => {
            let reader =
                Reader { client: deployment.client()?, caller: signing.caller(deployment)? };
            return show(&reader, list, purpose.as_deref());
        }
    };
    let listed =
        signing.call(deployment, json!({"change_list": {"list_id": list, member: value}}))?;
    let [members, added, removed] =
        ["members", "added", "removed"].map(|count| shown(&listed[count]));
    let text = match member {
        "drop" => format!("Ended the list `{list}`, which had {removed} members."),
        _ => format!("`{list}` has {members} members: {added} added, {removed} removed."),
    };
    Ok(Report::new(text, listed))
}

/// A spreadsheet may save one column with quotes, or with a separator after it.
fn members_in(path: &Path) -> Result<Vec<String>> {
    let (text, mut members) = (read_text(path)?, Vec::new());
    for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
        let line = line.trim_end_matches([',', ';', '\t', ' ', '\u{1a}']).trim();
        let quoted = line.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let is_one_column = quoted
            .map_or(!line.contains(['\t', ',', ';']), |it| !it.replace("\"\"", "").contains('"'));
        if !line.is_empty() && !line.starts_with('#') {
            ensure!(
                is_one_column,
                "{}: line {number}: give one member to a line; put quotes round one that has a comma",
                path.display()
            );
            members.push(quoted.map_or(line.to_owned(), |it| it.trim().replace("\"\"", "\"")));
        }
    }
    Ok(members)
}

fn show(reader: &Reader, only: Option<Name>, purpose: Option<&str>) -> Result<Report> {
    let mut lists = reader.lists()?;
    lists.retain(|list, _| only.is_none_or(|only| only == *list));
    if let Some(list) = only {
        lists.get(&list).with_context(|| format!("there is no list `{list}`"))?;
    }
    let Some(purpose) = purpose else {
        let lines: String = lists
            .iter()
            .map(|(list, members)| format!("{list}  {} members\n", members.len()))
            .collect();
        let sizes: Value =
            lists.iter().map(|(list, members)| (list.as_str(), members.len())).collect();
        return Ok(Report::new(
            if lines.is_empty() { "There are no lists." } else { &lines },
            json!({"lists": sizes}),
        ));
    };
    let members: Vec<_> = reader.members(&lists, purpose)?.into_values().flatten().collect();
    let line = |member: &Option<String>| {
        shown(&member.as_deref().unwrap_or("# one whose key is unavailable").into())
    };
    Ok(Report::new(
        members.iter().map(line).collect::<Vec<_>>().join("\n"),
        json!({"members": members}),
    ))
}
