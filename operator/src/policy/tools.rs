//! Makes a Cedar schema of what MCP servers say of their tools, for Cedar's own validator.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, ensure};
use cedar_policy::{Policy, PolicySet, Schema, ValidationError, ValidationMode, Validator};
use gec_gateway::{Namespace, of_tool};
use gec_policy::{Cedar, Declared};
use gec_records::Name;
use gec_records::event::history::Measure;
use miette::Diagnostic;
use serde_json::{Map, Value, json};

use super::shape::{Presence, Type};
use super::source::Severity;

/// A schema may refer to itself.
const DEPTH: usize = 6;
const TYPES_IN_A_TOOL: usize = 10_000;

#[derive(Default)]
pub struct Tools {
    /// The `inputSchema` of each.
    inputs: BTreeMap<Name, Value>,
}

/// Turns one tool's JSON Schema into Cedar's types.
struct Typing<'a> {
    root: &'a Value,
    is_rounded: bool,
    budget: usize,
    /// Members that have no one type in Cedar.
    untyped: &'a mut BTreeSet<String>,
}

impl Tools {
    /// `listed` is the result of `tools/list`, the message that holds it, or just its array.
    pub fn add(&mut self, namespace: Option<&Namespace>, listed: &Value) -> Result<()> {
        let tools = [listed, &listed["tools"], &listed["result"]["tools"]]
            .into_iter()
            .find_map(Value::as_array);
        let tools = tools.context("it is not the result of an MCP server's `tools/list`")?;
        ensure!(!tools.is_empty(), "it lists no tool");
        for tool in tools {
            let action = tool["name"].as_str().and_then(|name| of_tool(namespace, name));
            let input =
                tool.get("inputSchema").or(tool.get("input_schema")).filter(|it| it.is_object());
            let (action, input) =
                action.zip(input).context("each tool needs a `name` and an `inputSchema`")?;
            self.inputs.insert(action, input.clone());
        }
        Ok(())
    }

    /// Whether any tool has, or may have, this argument.
    pub(super) fn take(&self, argument: &str) -> bool {
        self.inputs
            .values()
            .any(|input| input["properties"].get(argument).is_some() || is_open(input))
    }

    pub(super) fn check_history(&self, declared: &Declared) -> Option<String> {
        declared.actions.iter().filter(|it| it.as_str().starts_with("tool:")).find_map(|pattern| {
            let mut counted =
                self.inputs.iter().filter(|(action, _)| pattern.covers(action)).peekable();
            if counted.peek().is_none() {
                return Some(format!("no listed tool is `{pattern}`"));
            }
            let argument = declared.argument.first()?;
            let (action, _) =
                counted.find(|(_, it)| it["properties"].get(argument).is_none() && !is_open(it))?;
            Some(format!("`{action}` has no argument `{argument}` to sum, so it is always denied"))
        })
    }

    pub(super) fn validator(&self, cedar: &Cedar, lists: &BTreeSet<String>) -> Result<Checker> {
        let (plain, mut untyped) = (|kind: &str| json!({"type": kind}), BTreeSet::new());
        let record = |members: Map<String, Value>| json!({"type": "Record", "attributes": members});
        let of_type = |kind: Type| match kind {
            Type::Boolean => plain("Boolean"),
            Type::Number => plain("Long"),
            _ => plain("String"),
        };
        let members = |owner: Type| -> Map<_, _> {
            let known = owner.attributes().unwrap_or_default().iter();
            known
                .map(|(name, kind, presence)| {
                    ((*name).into(), required(of_type(*kind), *presence != Presence::IfGiven))
                })
                .collect()
        };
        let histories = cedar.histories().iter().map(|it| {
            (
                it.name.to_string(),
                plain(if it.measure == Measure::Formerly { "Boolean" } else { "Long" }),
            )
        });
        let mut context = members(Type::Context);
        context["history"] = record(histories.collect());
        context["local"] =
            record(cedar.zones().map(|it| (it.into(), record(members(Type::LocalTime)))).collect());
        context["lists"] = record(
            lists
                .iter()
                .map(|it| (it.clone(), json!({"type": "Set", "element": plain("String")})))
                .collect(),
        );
        let mut actions = Map::new();
        for (action, root) in &self.inputs {
            for (view, is_rounded) in
                [("metadata", false), ("rounded_up", true), ("rounded_down", true)]
            {
                let mut typing =
                    Typing { root, is_rounded, budget: TYPES_IN_A_TOOL, untyped: &mut untyped };
                context[view] = typing.record(root, DEPTH);
            }
            let applies = json!({"principalTypes": ["Agent"], "resourceTypes": ["Object"], "context": record(context.clone())});
            actions.insert(action.to_string(), json!({"appliesTo": applies}));
        }
        let entities = json!({"Group": {}, "Agent": {"memberOfTypes": ["Group"]}, "Object": {"shape": record(members(Type::Object))}});
        let schema =
            Schema::from_json_value(json!({"": {"entityTypes": entities, "actions": actions}}));
        let validator =
            Validator::new(schema.map_err(|error| anyhow!("the tools give no schema: {error}"))?);
        Ok(Checker { validator, untyped })
    }
}

fn is_open(schema: &Value) -> bool {
    schema.get("additionalProperties").is_some_and(|more| *more != false)
}

fn required(mut kind: Value, is_required: bool) -> Value {
    kind["required"] = is_required.into();
    kind
}

impl Typing<'_> {
    fn record(&mut self, schema: &Value, depth: usize) -> Value {
        let mut members = Map::new();
        for (name, member) in schema["properties"].as_object().into_iter().flatten() {
            let kind = self.type_of(member, depth).unwrap_or_else(|| {
                self.untyped.insert(name.clone());
                json!({"type": "String"})
            });
            // An agent can leave out what a server requires, and the lint asks for a `has` either way.
            members.insert(name.clone(), required(kind, false));
        }
        json!({"type": "Record", "attributes": members})
    }

    fn type_of(&mut self, schema: &Value, depth: usize) -> Option<Value> {
        let is_plain = schema["type"].as_str().is_some_and(|it| !["object", "array"].contains(&it));
        let (depth, only) = (depth.checked_sub(usize::from(!is_plain))?, only_one);
        self.budget = self.budget.checked_sub(1)?;
        if let Some(reference) = schema["$ref"].as_str() {
            return self.type_of(self.root.pointer(reference.strip_prefix('#')?)?, depth);
        } else if let Some(choices) =
            ["anyOf", "oneOf", "allOf"].iter().find_map(|it| schema[it].as_array())
        {
            return self.type_of(only(choices, |it| it["type"] != "null")?, depth);
        }
        let word = schema["type"]
            .as_array()
            .map_or(Some(&schema["type"]), |all| only(all, |it| *it != "null"))?;
        Some(match word.as_str()? {
            "integer" | "number" => json!({"type": "Long"}),
            // A decimal in a string is a number in the rounded views.
            "string" if self.is_rounded => json!({"type": "Long"}),
            "string" => json!({"type": "String"}),
            "boolean" => json!({"type": "Boolean"}),
            "array" => json!({"type": "Set", "element": self.type_of(&schema["items"], depth)?}),
            "object" if schema["properties"].is_object() && !is_open(schema) => {
                self.record(schema, depth)
            }
            _ => return None,
        })
    }
}

fn only_one(all: &[Value], picks: fn(&Value) -> bool) -> Option<&Value> {
    let mut picked = all.iter().filter(|it| picks(it));
    picked.next().filter(|_| picked.next().is_none())
}

pub(super) struct Checker {
    validator: Validator,
    untyped: BTreeSet<String>,
}

impl Checker {
    /// Each mistake, with its offset in the whole text if Cedar knows that.
    pub fn mistakes(
        &self,
        policy: &Policy,
        code: &str,
    ) -> Result<Vec<(Severity, Option<usize>, String)>> {
        let mut words = code.split(|c: char| !c.is_alphanumeric() && c != '_');
        if let Some(name) = words.find(|word| self.untyped.contains(*word)) {
            return Ok(vec![(
                Severity::Note,
                None,
                format!("it was not validated: the tools give `{name}` no one type"),
            )]);
        } else if code.split("Action::\"").skip(1).any(|action| !action.starts_with("tool:")) {
            return Ok(vec![(
                Severity::Note,
                None,
                "it was not validated: it names an action that is no tool's".into(),
            )]);
        }
        let result = self
            .validator
            .validate(&PolicySet::from_policies([policy.clone()])?, ValidationMode::Strict);
        // A list or an end user takes the type of whatever argument it is compared with.
        let takes_any_type = code.contains("lists") || code.contains("end_user");
        let is_mistake = |error: &&ValidationError| match error {
            ValidationError::UnsafeOptionalAttributeAccess(_)
            | ValidationError::NonLitExtConstructor(_)
            | ValidationError::EmptySetForbidden(_) => false,
            ValidationError::IncompatibleTypes(_) => !takes_any_type,
            _ => true,
        };
        let said = |severity, diagnostic: &dyn Diagnostic| {
            let (text, help) =
                (diagnostic.to_string(), diagnostic.help().map(|it| format!("; {it}")));
            let problem = text
                .split_once("`, ")
                .filter(|_| text.starts_with("for policy"))
                .map_or(&*text, |(_, it)| it);
            let at = diagnostic.labels().into_iter().flatten().next().map(|label| label.offset());
            (severity, at, format!("for the listed tools, {problem}{}", help.unwrap_or_default()))
        };
        let mut found: Vec<_> = result
            .validation_errors()
            .filter(is_mistake)
            .map(|it| said(Severity::Error, it))
            .collect();
        if result.validation_passed() {
            found.extend(result.validation_warnings().map(|it| said(Severity::Warning, it)));
        }
        found.sort();
        found.dedup();
        Ok(found)
    }
}
