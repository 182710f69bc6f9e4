//! Takes a Cedar file apart into its policies, so that each mistake gets its line.

use anyhow::{Result, anyhow, bail};
use cedar_policy::{Effect, PolicySet};
use gec_audit::document::line_at;
use gec_policy::Cedar;

use super::tools::Tools;
use super::{lint, spelling};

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
pub fn examine(text: &str, tools: Option<&Tools>) -> Result<(Cedar, Vec<Finding>)> {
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
    let (mut parts, mut end) = (Vec::new(), 0);
    for policy in policies {
        let own = without_comments(&policy.to_string())?;
        let start = end + code[end..].find(&own).unwrap_or(0);
        end = code.floor_char_boundary(start + own.len());
        parts.push(Part {
            policy,
            name: policy.annotation("id").unwrap_or(policy.id().as_ref()),
            start,
            own,
        });
    }
    let cedar =
        parsed.map_err(|why| anyhow!("line {}: {why}", line_at(text, refused_at(&parts, &why))))?;

    let lists = code
        .split("lists")
        .skip(1)
        .filter_map(|rest| rest.strip_prefix('.').or(rest.strip_prefix(" has ")));
    let lists =
        lists.filter_map(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next());
    let checker =
        tools.map(|it| it.validator(&cedar, &lists.map(str::to_owned).collect())).transpose()?;
    let mut findings = Vec::new();
    for Part { policy, name, start, own } in &parts {
        let mut report = |severity, at: Option<usize>, problem| {
            let line = line_at(text, start + at.unwrap_or(0));
            findings.push(Finding { line, severity, policy: (*name).to_owned(), problem });
        };
        for declared in cedar.declared().iter().filter(|it| it.policy.as_str() == *name) {
            for (severity, problem) in lint::in_history(declared, &code, tools) {
                report(severity, own.find("@history"), problem);
            }
        }
        spelling::mistakes(own)
            .into_iter()
            .for_each(|(at, problem)| report(Severity::Warning, Some(at), problem));
        if operators(own) > MAX_OPERATORS {
            report(
                Severity::Warning,
                None,
                "it is too long to be checked; split it, or use a list".into(),
            );
            continue;
        }
        let mistakes = lint::mistakes(&policy.to_json()?, &cedar, tools);
        let is_sound = mistakes.iter().all(|mistake| mistake.severity != Severity::Error);
        mistakes
            .into_iter()
            .for_each(|it| report(it.severity, find_word(own, &it.near), it.problem));
        if let Some(checker) = checker.as_ref().filter(|_| is_sound) {
            for (severity, at, problem) in checker.mistakes(policy, own)? {
                report(severity, at.and_then(|at| at.checked_sub(*start)), problem);
            }
        }
    }
    let permits = |it: &Part<'_>| {
        it.policy.effect() == Effect::Permit && it.policy.annotation("shadow").is_none()
    };
    if !parts.iter().any(permits) {
        let (severity, what) = match parts.is_empty() {
            true => (Severity::Error, "it is empty"),
            false => (Severity::Warning, "it has no `permit` that is enforced"),
        };
        let problem = format!("{what}, so every action is denied");
        findings.push(Finding { line: 1, severity, policy: "the policy set".into(), problem });
    }
    Ok((cedar, findings))
}

/// One policy, with its text and the offset of that.
struct Part<'a> {
    policy: &'a cedar_policy::Policy,
    name: &'a str,
    start: usize,
    own: String,
}

/// The offset of what the enclave's refusal is about.
fn refused_at(parts: &[Part<'_>], why: &str) -> usize {
    let is_named = |part: &&Part<'_>| why.starts_with(&format!("policy {:?}:", part.name));
    let repeated = || parts.iter().filter(|part| why.ends_with(&format!("`{}`", part.name))).nth(1);
    parts.iter().find(is_named).or_else(repeated).map_or(0, |part| {
        let annotation = why.split(' ').find(|word| word.starts_with('@'));
        part.start
            + annotation.and_then(|word| part.own.find(word.trim_end_matches(':'))).unwrap_or(0)
    })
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
