//! Finds the tests in a policy that can never hold, or that fail to evaluate.
//!
//! Cedar's own validator needs a schema with every action and every member of the metadata, and
//! both are open here. So this walks Cedar's JSON form of the policy with the types that are known.

use cedar_policy::{Context, RestrictedExpression};
use gec_records::{Name, Uuid};
use serde_json::{Value, json};

use super::shape::{Presence, Type, vocabulary};
use super::source::Severity;

#[derive(PartialEq)]
pub struct Mistake {
    pub severity: Severity,
    /// A word of the policy's text at which to point.
    pub near: String,
    pub problem: String,
}

#[derive(Default)]
struct Lint {
    mistakes: Vec<Mistake>,
    /// The paths that a `has` has shown to be there, at the place that is being read.
    present: Vec<String>,
}

pub fn mistakes(policy: &Value) -> Vec<Mistake> {
    let mut lint = Lint::default();
    for variable in ["principal", "action", "resource"] {
        let (scope, left) = (&policy[variable], json!({"Var": variable}));
        if scope["op"] == "is" {
            lint.type_of(&json!({"is": {"left": left, "entity_type": scope["entity_type"]}}));
        }
        let listed = scope["entities"].as_array().into_iter().flatten();
        for entity in listed.chain(scope.get("entity")).chain(scope["in"].get("entity")) {
            lint.compare(&left, &json!({"Value": {"__entity": entity}}));
        }
    }
    for condition in policy["conditions"].as_array().into_iter().flatten() {
        let kind = text(&condition["kind"]);
        lint.expect(&condition["body"], Type::Boolean, kind);
        lint.present.extend(shown_present(&condition["body"], kind == "when"));
    }
    lint.mistakes
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// An expression is an object with one member, which is named for its operator.
fn parts(expression: &Value) -> (&str, &Value) {
    let member = expression.as_object().and_then(|members| members.iter().next());
    member.map_or(("", &Value::Null), |(operator, operands)| (operator, operands))
}

/// Such as `context.metadata.amount`.
fn path(expression: &Value) -> Option<String> {
    match parts(expression) {
        ("Var", name) => Some(text(name).to_owned()),
        (".", of) => Some(format!("{}.{}", path(&of["left"])?, text(&of["attr"]))),
        _ => None,
    }
}

/// `a has b.c` names two.
fn tested_names(has: &Value) -> Vec<&str> {
    has["attr"].as_array().map_or(vec![text(&has["attr"])], |all| all.iter().map(text).collect())
}

/// The paths that must be there if `expression` has this `outcome`.
fn shown_present(expression: &Value, outcome: bool) -> Vec<String> {
    match (parts(expression), outcome) {
        (("has", of), true) => {
            let Some(mut path) = path(&of["left"]) else { return Vec::new() };
            let longer = tested_names(of).into_iter().map(|name| {
                path = format!("{path}.{name}");
                path.clone()
            });
            longer.collect()
        }
        (("!", of), _) => shown_present(&of["arg"], !outcome),
        (("&&", of), true) | (("||", of), false) => {
            [shown_present(&of["left"], outcome), shown_present(&of["right"], outcome)].concat()
        }
        _ => Vec::new(),
    }
}

impl Lint {
    fn report(&mut self, severity: Severity, near: &str, problem: String) {
        let mistake = Mistake { severity, near: near.to_owned(), problem };
        if !self.mistakes.contains(&mistake) {
            self.mistakes.push(mistake);
        }
    }

    /// What is wrong has no type, so that one mistake is reported once.
    fn error(&mut self, near: &str, problem: String) -> Type {
        self.report(Severity::Error, near, problem);
        Type::Unknown
    }

    fn expect(&mut self, expression: &Value, wanted: Type, operator: &str) {
        let found = self.type_of(expression);
        if !found.may_be(wanted) {
            let near = path(expression).filter(|path| path.contains('.'));
            let near = near.unwrap_or(operator.to_owned());
            self.error(&near, format!("`{operator}` needs {wanted}, and always fails on {found}"));
        }
    }

    fn note_fraction(&mut self, compared: &Value) {
        if let Some(path) = path(compared).filter(|path| path.starts_with("context.metadata.")) {
            let rounded = path.replacen("metadata", "rounded_up", 1);
            let problem = format!("it fails if `{path}` is a fraction; `{rounded}` never is");
            self.report(Severity::Note, &path, problem);
        }
    }

    /// Reads what is evaluated only if `test` has this `outcome`.
    fn after<T>(&mut self, test: &Value, outcome: bool, read: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.present.len();
        self.present.extend(shown_present(test, outcome));
        let result = read(self);
        self.present.truncate(before);
        result
    }

    fn type_of(&mut self, expression: &Value) -> Type {
        let (operator, of) = parts(expression);
        let (left, right) = (&of["left"], &of["right"]);
        match operator {
            "Value" => return self.literal(of),
            "Var" => {
                return match text(of) {
                    "principal" => Type::Agent,
                    "action" => Type::Action,
                    "resource" => Type::Object,
                    _ => Type::Context,
                };
            }
            "." => return self.read(expression, left, text(&of["attr"])),
            "has" => {
                let owner = self.type_of(left);
                tested_names(of).iter().fold(owner, |owner, name| self.attribute(owner, name).0);
            }
            "!" => self.expect(&of["arg"], Type::Boolean, operator),
            "&&" | "||" => {
                self.expect(left, Type::Boolean, operator);
                self.after(left, operator == "&&", |lint| {
                    lint.expect(right, Type::Boolean, operator)
                });
            }
            "if-then-else" => {
                self.expect(&of["if"], Type::Boolean, "if");
                let [then, otherwise] =
                    [("then", true), ("else", false)].map(|(branch, outcome)| {
                        self.after(&of["if"], outcome, |lint| lint.type_of(&of[branch]))
                    });
                return if then == otherwise { then } else { Type::Unknown };
            }
            "==" | "!=" => self.compare(left, right),
            "in" => self.is_in(left, right),
            "is" => {
                let (found, name) = (self.type_of(left), text(&of["entity_type"]));
                if !found.may_be(self.entity_type(name)) {
                    self.error(name, format!("{found} is never of the type {name}"));
                }
                of.get("in").into_iter().for_each(|group| self.is_in(left, group));
            }
            "<" | "<=" | ">" | ">=" => {
                for side in [left, right] {
                    self.expect(side, Type::Number, operator);
                    self.note_fraction(side);
                }
            }
            "+" | "-" | "*" | "neg" => {
                let operands = of.as_object().into_iter().flat_map(|members| members.values());
                operands.for_each(|operand| self.expect(operand, Type::Number, operator));
                return Type::Number;
            }
            "like" => self.expect(left, Type::String, operator),
            "isEmpty" => self.expect(&of["arg"], Type::Set, operator),
            "contains" => match left["Set"].as_array() {
                Some(members) => self.is_among(right, members),
                None => {
                    self.expect(left, Type::Set, operator);
                    self.type_of(right);
                }
            },
            "containsAll" | "containsAny" => {
                [left, right].into_iter().for_each(|side| self.expect(side, Type::Set, operator));
            }
            "hasTag" | "getTag" => return self.error(operator, "no entity has tags".into()),
            _ => return self.composite(operator, of),
        }
        Type::Boolean
    }

    /// A set, a record, or a call of an extension's function.
    fn composite(&mut self, operator: &str, of: &Value) -> Type {
        let members = of.as_object().into_iter().flat_map(|members| members.values());
        for operand in of.as_array().into_iter().flatten().chain(members) {
            self.type_of(operand);
        }
        match (operator, of[0]["Value"].as_str()) {
            ("Set", _) => Type::Set,
            ("Record", _) => Type::Record,
            ("ip" | "decimal" | "datetime" | "duration", Some(literal)) => {
                let call = format!("{operator}({literal:?})");
                let value = call.parse::<RestrictedExpression>().ok();
                match value.and_then(|value| Context::from_pairs([("v".into(), value)]).ok()) {
                    Some(_) => Type::Unknown,
                    None => self.error(literal, format!("{call} is malformed, so always fails")),
                }
            }
            _ => Type::Unknown,
        }
    }

    fn literal(&mut self, value: &Value) -> Type {
        let entity = match value {
            Value::Bool(_) => return Type::Boolean,
            Value::Number(_) => return Type::Number,
            Value::String(_) => return Type::String,
            _ => &value["__entity"],
        };
        let (kind, id) = (self.entity_type(text(&entity["type"])), text(&entity["id"]));
        let why = match (kind, Name::new(id)) {
            (Type::Object, _) if id.parse::<Uuid>().is_ok_and(|own| own.to_string() == id) => {
                return kind;
            }
            (Type::Object, _) => {
                "an Object is named by its so_id, in lower case; try `resource.type`"
            }
            (Type::Agent | Type::Action, None) => "that is not a name",
            (Type::Action, Some(name)) if name.has_wildcard() => {
                "* is not a wildcard here; use `context.action like`"
            }
            (Type::Action, _) if !id.contains(':') => {
                let problem = format!("if `{id}` is a tool, its action is `tool:{id}`");
                self.report(Severity::Note, id, problem);
                return kind;
            }
            _ => return kind,
        };
        self.error(id, format!("no request has {kind:?}::{id:?}: {why}"))
    }

    fn entity_type(&mut self, name: &str) -> Type {
        Type::of_entity(name).unwrap_or_else(|| {
            self.error(
                name,
                format!("no request has the type {name}, only Agent, Action and Object"),
            )
        })
    }

    fn attribute(&mut self, owner: Type, name: &str) -> (Type, Presence) {
        let Some(known) = owner.attributes() else {
            return match owner {
                Type::Unknown => (Type::Unknown, Presence::Always),
                _ => (Type::Data, Presence::IfGiven),
            };
        };
        if let Some(&(_, kind, presence)) = known.iter().find(|(known, ..)| *known == name) {
            return (kind, presence);
        }
        let names: Vec<_> = known.iter().map(|(name, ..)| *name).collect();
        let has = if names.is_empty() { "no attributes".to_owned() } else { names.join(", ") };
        (self.error(name, format!("{owner} never has `{name}`; it has {has}")), Presence::Always)
    }

    fn read(&mut self, whole: &Value, left: &Value, name: &str) -> Type {
        let owner = self.type_of(left);
        let ((kind, presence), path) = (self.attribute(owner, name), path(whole));
        // A record that the policy wrote may hold anything.
        let Some(path) = path else { return if kind == Type::Data { Type::Unknown } else { kind } };
        if presence == Presence::IfGiven && !self.present.contains(&path) {
            let problem = format!("it fails on a request without `{path}`; test with `has` first");
            self.report(Severity::Warning, name, problem);
        }
        kind
    }

    /// No entity has a parent, so `in` is equality.
    fn is_in(&mut self, left: &Value, right: &Value) {
        let (found, group) = (self.type_of(left), self.type_of(right));
        match right["Set"].as_array() {
            _ if !found.is_entity() && found != Type::Unknown => {
                let problem = format!("`in` always fails on {found}; use `[…].contains(…)`");
                self.error("in", problem);
            }
            Some(members) => self.is_among(left, members),
            None if group != Type::Set => self.compare(left, right),
            None => {}
        }
    }

    fn is_among(&mut self, value: &Value, members: &[Value]) {
        self.type_of(value);
        members.iter().for_each(|member| self.compare(value, member));
    }

    fn compare(&mut self, left: &Value, right: &Value) {
        let (one, other) = (self.type_of(left), self.type_of(right));
        if !one.may_be(other) {
            let literal = &right["Value"];
            let literal = literal.as_str().or(literal["__entity"]["id"].as_str());
            let near = literal.map(str::to_owned).or(path(left)).or(path(right));
            self.error(&near.unwrap_or_default(), format!("{one} never equals {other}"));
        }
        for (attribute, literal) in [(left, right), (right, left)] {
            let (Some(path), Some(word)) = (path(attribute), literal["Value"].as_str()) else {
                continue;
            };
            if let Some(words) = vocabulary(&path).filter(|words| !words.contains(&word)) {
                self.error(word, format!("`{path}` is never {word:?}, only {}", words.join(", ")));
            } else if path == "context.action" && word.ends_with('*') {
                self.error(word, format!("`{path}` is never {word:?}: use `like` for a wildcard"));
            }
        }
    }
}
