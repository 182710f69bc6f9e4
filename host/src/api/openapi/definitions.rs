//! Turns what the record types say of themselves into JSON Schema 2020-12.

use std::collections::BTreeMap;

use gec_records::json::{Describe, Member, Schema};
use serde_json::{Map, Value, json};

use super::shapes;

/// The named schemas of one document. Each is added when something first refers to it.
pub(super) struct Definitions {
    /// Where in the document they will stand.
    pointer: &'static str,
    named: BTreeMap<&'static str, Value>,
    sources: BTreeMap<&'static str, &'static Schema>,
}

impl Definitions {
    pub fn at(pointer: &'static str) -> Self {
        Self { pointer, named: BTreeMap::new(), sources: BTreeMap::new() }
    }

    pub fn finish(self) -> Value {
        json!(self.named)
    }

    pub fn of<T: Describe>(&mut self) -> Value {
        self.render(&T::SCHEMA)
    }

    /// A reference to the schema called `name`, which `make` makes if it is new.
    pub fn define(
        &mut self,
        name: &'static str,
        doc: &str,
        make: impl FnOnce(&mut Self) -> Value,
    ) -> Value {
        if !self.named.contains_key(name) {
            let schema = described(make(self), doc);
            self.named.insert(name, schema);
        }
        json!({"$ref": format!("{}{name}", self.pointer)})
    }

    pub fn render(&mut self, schema: &Schema) -> Value {
        match *schema {
            Schema::Any => json!({}),
            Schema::Boolean => json!({"type": "boolean"}),
            Schema::Integer => {
                json!({"type": "integer", "minimum": 0, "maximum": (1u64 << 53) - 1})
            }
            Schema::Ratio => json!({"type": "number", "minimum": 0, "maximum": 1}),
            Schema::Text => json!({"type": "string"}),
            Schema::Pattern(pattern) => json!({"type": "string", "pattern": pattern}),
            Schema::Bytes(count) => {
                let pattern = format!("^[A-Za-z0-9_-]{{{}}}$", (count * 4).div_ceil(3));
                json!({"type": "string", "pattern": pattern})
            }
            Schema::Nullable(inner) => or_null(self.render(inner)),
            Schema::Omitted(inner) => self.render(inner),
            Schema::List(item) => array(self.render(item)),
            Schema::Named { name, doc, schema } => {
                let first = *self.sources.entry(name).or_insert(schema);
                debug_assert!(first == schema, "two types are named {name}");
                self.define(name, doc, |all| {
                    let mut rendered = match *schema {
                        Schema::Record { open, members } => all.record(name, open, members),
                        Schema::Choice(members) => all.choice(name, members),
                        _ => all.render(schema),
                    };
                    shapes::refine(all, name, &mut rendered);
                    rendered
                })
            }
            Schema::Record { open, members } => self.record("", open, members),
            Schema::Choice(members) => self.choice("", members),
            Schema::Words(words) => {
                let all: Vec<_> = words.iter().map(|(word, _)| word).collect();
                described(json!({"type": "string", "enum": all}), &legend(words))
            }
            Schema::Numbers(numbers) => {
                let all: Vec<_> = numbers.iter().map(|(number, _)| number).collect();
                described(json!({"type": "integer", "enum": all}), &legend(numbers))
            }
        }
    }

    fn record(&mut self, name: &str, open: bool, members: &[Member]) -> Value {
        let required = members.iter().filter(|member| member.is_required());
        json!({
            "type": "object",
            "properties": self.properties(name, members),
            "required": required.map(|member| member.name).collect::<Vec<_>>(),
            "additionalProperties": open,
        })
    }

    fn choice(&mut self, name: &str, members: &[Member]) -> Value {
        json!({
            "type": "object",
            "properties": self.properties(name, members),
            "minProperties": 1,
            "maxProperties": 1,
            "additionalProperties": false,
        })
    }

    fn properties(&mut self, owner: &str, members: &[Member]) -> Map<String, Value> {
        let property = |member: &Member| {
            let schema = shapes::of_member(owner, member.name).unwrap_or(*member.schema);
            (member.name.to_owned(), described(self.render(&schema), member.doc))
        };
        members.iter().map(property).collect()
    }
}

pub(super) fn array(items: Value) -> Value {
    json!({"type": "array", "items": items})
}

pub(super) fn or_null(schema: Value) -> Value {
    json!({"anyOf": [schema, {"type": "null"}]})
}

/// A closed object in which each of `properties` is required.
pub(super) fn object(properties: Value) -> Value {
    let required: Vec<_> = properties.as_object().into_iter().flat_map(Map::keys).collect();
    json!({
        "type": "object",
        "required": required,
        "properties": properties,
        "additionalProperties": false,
    })
}

/// Puts `doc` before any description that `schema` has.
pub(super) fn described(mut schema: Value, doc: &str) -> Value {
    let (doc, rest) = (without_links(doc), schema["description"].as_str().unwrap_or_default());
    let text = format!("{}\n\n{rest}", doc.trim());
    if !text.trim().is_empty() {
        schema["description"] = text.trim().into();
    }
    schema
}

fn legend(values: &[(impl std::fmt::Display, &str)]) -> String {
    let explained = values.iter().filter(|(_, doc)| !doc.is_empty());
    explained.map(|(value, doc)| format!("- `{value}`: {}\n", doc.trim())).collect()
}

/// Keeps the text of each rustdoc link, and drops its target.
fn without_links(doc: &str) -> String {
    let doc = doc.replace("[`", "`");
    let mut pieces = doc.split("`]");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        let after_target = piece.strip_prefix('(').and_then(|rest| rest.split_once(')'));
        format!("{text}`{}", after_target.map_or(piece, |(_, after)| after))
    })
}
