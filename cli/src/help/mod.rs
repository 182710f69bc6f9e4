//! The top-level help, with the commands in groups.

#[cfg(test)]
mod tests;

use clap::builder::StyledStr;

/// Each heading, with the names under it.
const GROUPS: [(&str, &str); 9] = [
    ("Start here", "demo doctor init up status completions"),
    ("Connect agents", "agent mcp mandate request openapi schema"),
    ("Set the rules", "principal object policy rationale prohibition settings"),
    ("Step in", "escalation revoke suspend recovery recover cluster"),
    ("Audit", "list query sar acknowledge disclosure audit export verify console"),
    (
        "Privacy and access",
        "privacy personal-data erase hold vault sign-in sign-out access compliance",
    ),
    (
        "Run a deployment",
        "serve segments backup restore migrate image key replace-machine declare-loss",
    ),
    ("Work with other parties", "party trust"),
    ("Test and measure", "fault inspect bench"),
];

/// clap lists commands under one heading, so the list is written into its template.
pub fn grouped(root: clap::Command) -> clap::Command {
    let (heading, literal) = (*root.get_styles().get_header(), *root.get_styles().get_literal());
    let visible = || root.get_subcommands().filter(|command| !command.is_hide_set());
    let width = visible().map(|command| command.get_name().len()).max().unwrap_or(0);
    let others: Vec<_> = visible().map(|c| c.get_name()).filter(|name| !is_grouped(name)).collect();
    let mut list = String::new();
    for (title, names) in GROUPS.into_iter().chain([("Other", &*others.join(" "))]) {
        let commands = names.split(' ').filter_map(|name| root.find_subcommand(name));
        for (place, command) in commands.enumerate() {
            if place == 0 {
                list += &format!("{heading}{title}:{heading:#}\n");
            }
            let about = command.get_about().map(StyledStr::to_string).unwrap_or_default();
            list += &format!("  {literal}{:width$}{literal:#}  {about}\n", command.get_name());
        }
        if !list.ends_with("\n\n") {
            list.push('\n');
        }
    }
    root.help_template(format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{list}{heading}Options:{heading:#}\n\
         {{options}}\n\n`gec COMMAND --help` has an example of each.\n"
    ))
}

fn is_grouped(name: &str) -> bool {
    GROUPS.iter().any(|(_, names)| names.split(' ').any(|listed| listed == name))
}
