//! Takes a Cedar file apart into its policies, so that each mistake gets its line.

use anyhow::{Result, anyhow, bail};
use cedar_policy::PolicySet;
use gec_runtime::cedar::Cedar;

use super::lint;
use gec_audit::document::line_at;

/// Far more than a person writes, and far less than exhausts Cedar's stack.
const MAX_NESTING: usize = 200;
/// A chain of operators nests too, and taking it apart needs more stack than parsing it.
const MAX_OPERATORS: usize = 2000;

gec_records::vocabulary! {
    enum Severity { Error = "error", Warning = "warning", Note = "note" }
}

#[derive(Debug, serde::Serialize)]
pub struct Finding {
    pub line: usize,
    pub severity: Severity,
    pub policy: String,
    pub problem: String,
}

/// Fails on what the enclave would refuse. What it would take, and should not get, is a finding.
pub fn examine(text: &str) -> Result<(Cedar, Vec<Finding>)> {
    let code = without_comments(text)?;
    let parsed = Cedar::parse(text);
    let Ok(set) = text.parse::<PolicySet>() else { bail!(parsed.err().unwrap_or_default()) };
    if let Some(template) = set.templates().next() {
        let at = code.find(&without_comments(&template.to_string())?).unwrap_or(0);
        bail!("line {}: {}", line_at(text, at), parsed.err().unwrap_or_default());
    }
    let mut policies: Vec<_> = set.policies().collect();
    // Cedar names them policy0, policy1 and so on.
    policies.sort_by_key(|policy| (policy.id().to_string().len(), policy.id().to_string()));
    let (mut findings, mut names, mut end) = (Vec::new(), std::collections::HashSet::new(), 0);
    for policy in policies {
        let name = policy.annotation("id").unwrap_or(policy.id().as_ref());
        let own = without_comments(&policy.to_string())?;
        let start = end + code[end..].find(&own).unwrap_or(0);
        end = code.floor_char_boundary(start + own.len());
        let line = |at: Option<usize>| line_at(text, start + at.unwrap_or(0));
        if let Err(why) = &parsed
            && (!names.insert(name) || Cedar::parse(&own).is_err())
        {
            let annotation = why.split(' ').find(|word| word.starts_with('@'));
            let at = annotation.and_then(|word| own.find(word.trim_end_matches(':')));
            bail!("line {}: {why}", line(at));
        }
        if operators(&own) > MAX_OPERATORS {
            let problem = "it is too long to be checked; split it, or use a set".to_owned();
            let (line, severity) = (line(None), Severity::Warning);
            findings.push(Finding { line, severity, policy: name.to_owned(), problem });
            continue;
        }
        for mistake in lint::mistakes(&policy.to_json()?) {
            let (severity, problem) = (mistake.severity, mistake.problem);
            let line = line(find_word(&own, &mistake.near));
            findings.push(Finding { line, severity, policy: name.to_owned(), problem });
        }
    }
    Ok((parsed.map_err(|why| anyhow!(why))?, findings))
}

/// About how many a policy has, outside its strings.
fn operators(policy: &str) -> usize {
    let unescaped = policy.replace(r"\\", "").replace(r#"\""#, "");
    let count = |code: &str| {
        code.matches(['&', '|', '+', '-', '*', '.', '[']).count() + code.matches("if").count()
    };
    unescaped.split('"').step_by(2).map(count).sum()
}

/// Where `word` first stands by itself in a policy, outside its annotations.
fn find_word(policy: &str, word: &str) -> Option<usize> {
    let is_part = |c: char| c.is_alphanumeric() || c == '_';
    policy.match_indices(word).map(|(at, _)| at).find(|&at| {
        let (before, after) = (&policy[..at], &policy[at + word.len()..]);
        let is_joined = before.ends_with(is_part) && word.starts_with(is_part);
        let is_annotation = before.trim_start().starts_with('@') && !before.contains("principal");
        !is_joined && !after.starts_with(is_part) && !is_annotation
    })
}

/// The text with spaces for its comments, so that offsets stay. It refuses deep nesting on the way.
fn without_comments(text: &str) -> Result<String> {
    let (mut code, mut depth) = (text.as_bytes().to_vec(), 0_usize);
    let (mut in_string, mut in_comment, mut is_escaped) = (false, false, false);
    for (at, byte) in text.bytes().enumerate() {
        match byte {
            b'\n' | b'\r' if in_comment => in_comment = false,
            _ if in_comment => {}
            _ if is_escaped => is_escaped = false,
            b'\\' if in_string => is_escaped = true,
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b'/' => in_comment = code.get(at + 1) == Some(&b'/'),
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if in_comment {
            code[at] = b' ';
        }
        if depth > MAX_NESTING {
            bail!("line {}: brackets are nested more than {MAX_NESTING} deep", line_at(text, at));
        }
    }
    Ok(String::from_utf8(code)?)
}
