//! Several Cedar files, joined into one policy set.

use anyhow::anyhow;

#[derive(Default)]
pub struct Files {
    pub text: String,
    /// The name of each, and how many lines come before it.
    starts: Vec<(String, usize)>,
}

impl Files {
    pub fn add(&mut self, name: String, text: &str) {
        if !self.starts.is_empty() {
            self.text += if self.text.ends_with('\n') { "\n" } else { "\n\n" };
        }
        self.starts.push((name, self.text.matches('\n').count()));
        self.text += text;
    }

    pub fn names(&self) -> String {
        self.starts.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(" with ")
    }

    /// The file that holds a line of the whole, and its line there.
    pub fn place(&self, line: usize) -> (&str, usize) {
        let within = self.starts.iter().rfind(|(_, before)| *before < line);
        within.map_or(("", line), |(name, before)| (name, line - before))
    }

    /// Has an error that begins with a line of the whole name its file.
    pub fn locate(&self, error: anyhow::Error) -> anyhow::Error {
        let text = error.to_string();
        let parts = text.strip_prefix("line ").and_then(|rest| rest.split_once(": "));
        match parts.and_then(|(line, problem)| Some((self.place(line.parse().ok()?), problem))) {
            Some(((name, line), problem)) => anyhow!("{name}: line {line}: {problem}"),
            None => error.context(self.names()),
        }
    }
}
