use clap::{Command, CommandFactory};

use super::*;
use crate::Arguments;

/// Every command that has none below it, with the words that name it.
fn leaves(command: &Command, path: &[&str], found: &mut Vec<(String, Command)>) {
    for child in command.get_subcommands().filter(|child| !child.is_hide_set()) {
        let path = [path, &[child.get_name()]].concat();
        match child.has_subcommands() {
            true => leaves(child, &path, found),
            false => found.push((path.join(" "), child.clone())),
        }
    }
}

/// The calls of gec on the indented lines of a help text, split into words as a shell would.
fn calls(help: &str) -> Vec<Vec<String>> {
    let (help, mut calls) = (help.replace("\\\n", " "), Vec::new());
    for line in help.lines().filter(|line| line.starts_with("  ")) {
        let (mut words, mut quote) = (vec![String::new()], None);
        for character in line.chars() {
            match (quote, character) {
                (None, '\'' | '"') => quote = Some(character),
                (Some(open), _) if open == character => quote = None,
                (None, ' ') => words.push(String::new()),
                (None, '|' | '>' | '<' | '&' | ';' | '(' | ')' | '#') => {
                    words.extend(["\n".to_owned(), String::new()]);
                }
                _ => words.last_mut().unwrap().push(character),
            }
        }
        words.retain(|word| !word.is_empty());
        let commands = words.split(|word| word == "\n");
        calls.extend(
            commands.filter(|words| words.first().is_some_and(|word| word == "gec")).map(Vec::from),
        );
    }
    calls
}

/// The command that a call runs. A word such as `SESSION_ID` stands for an identifier.
fn parse(call: &[String]) -> Result<String, String> {
    let is_placeholder = |word: &str| word == "ID" || word.ends_with("_ID");
    let id = gec_client::new_uuid().to_string();
    let words = call.iter().map(|word| if is_placeholder(word) { &id } else { word });
    let matches = Arguments::command().try_get_matches_from(words).map_err(|e| e.to_string())?;
    let path = std::iter::successors(matches.subcommand(), |(_, below)| below.subcommand());
    Ok(path.map(|(name, _)| name).collect::<Vec<_>>().join(" "))
}

fn fault_in(path: &str, help: &str) -> Option<String> {
    match calls(help).iter().map(|call| parse(call)).collect::<Result<Vec<_>, _>>() {
        Ok(shown) if shown.iter().any(|shown| shown == path) => None,
        Ok(_) => Some(format!("`gec {path}` has no example")),
        Err(error) => Some(format!("an example of `gec {path}` does not parse: {error}")),
    }
}

#[test]
fn every_command_has_an_example_that_parses() {
    Arguments::command().debug_assert();
    let mut all = Vec::new();
    leaves(&Arguments::command(), &[], &mut all);
    assert!(all.iter().any(|(path, _)| path == "policy check"));
    let help = |command: &Command| command.get_after_help().map(StyledStr::to_string);
    let faults =
        all.iter().filter_map(|(path, command)| fault_in(path, &help(command).unwrap_or_default()));
    assert_eq!(faults.collect::<Vec<_>>().join("\n"), "");
}

#[test]
fn an_example_that_is_wrong_or_of_another_command_does_not_count() {
    assert_eq!(fault_in("backup", "Example:\n  true && gec backup 'a b' > log"), None);
    assert!(fault_in("backup", "Example:\n  gec backup a b").unwrap().contains("does not parse"));
    assert!(fault_in("backup", "Example:\n  gec status").unwrap().contains("no example"));
}

#[test]
fn every_command_is_in_a_group_and_is_listed_once() {
    let help = grouped(Arguments::command()).render_help().to_string();
    for command in Arguments::command().get_subcommands().filter(|c| !c.is_hide_set()) {
        let name = command.get_name();
        assert!(is_grouped(name), "add `{name}` to GROUPS");
        assert_eq!(help.matches(&format!("\n  {name} ")).count(), 1, "{name}\n{help}");
    }
}
