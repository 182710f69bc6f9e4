//! Finds the tests in a policy that can never hold, or that fail to evaluate.
//!
//! Cedar's own validator needs a schema with every action and every member of the metadata, and
//! without a list of tools both are open. So this walks the policy with the types that are known.

use cedar_policy::{Context, RestrictedExpression};
use gec_policy::{Cedar, Declared};
use gec_records::event::history::{Measure, Per};
use gec_records::{Name, Uuid};
use serde_json::{Value, json};

use super::expression::{parts, path, shown_present, tested_names, text};
use super::shape::{Presence, Type, signature, vocabulary};
use super::source::Severity;
use super::tools::Tools;

#[derive(PartialEq)]
pub struct Mistake {
    pub severity: Severity,
    /// A word of the policy's text at which to point.
    pub near: String,
    pub problem: String,
}

struct Lint<'a> {
    cedar: &'a Cedar,
    tools: Option<&'a Tools>,
    mistakes: Vec<Mistake>,
    /// The paths that a `has` has shown to be there, at the place that is being read.
    present: Vec<String>,
}

pub fn mistakes(policy: &Value, cedar: &Cedar, tools: Option<&Tools>) -> Vec<Mistake> {
    let mut lint = Lint { cedar, tools, mistakes: Vec::new(), present: Vec::new() };
    for variable in ["principal", "action", "resource"] {
        let (scope, left) = (&policy[variable], json!({"Var": variable}));
        if scope["op"] == "is" {
            lint.type_of(&json!({"is": {"left": left, "entity_type": scope["entity_type"]}}));
        }
        let value = |entity| json!({"Value": {"__entity": entity}});
        if let Some(entities) = scope["entities"].as_array() {
            lint.is_in(&left, &json!({"Set": entities.iter().map(value).collect::<Vec<_>>()}));
        }
        match scope.get("entity").or(scope["in"].get("entity")) {
            Some(entity) if scope["op"] == "==" => lint.compare(&left, &value(entity)),
            Some(entity) => lint.is_in(&left, &value(entity)),
            None => {}
        }
    }
    for condition in policy["conditions"].as_array().into_iter().flatten() {
        let kind = text(&condition["kind"]);
        lint.expect(&condition["body"], Type::Boolean, kind);
        lint.present.extend(shown_present(&condition["body"], kind == "when"));
    }
    lint.mistakes
}

/// `code` is the whole policy set.
pub fn in_history(
    declared: &Declared,
    code: &str,
    tools: Option<&Tools>,
) -> Vec<(Severity, String)> {
    let (name, bare) = (
        declared.history.name,
        declared.actions.iter().find(|it| !it.as_str().contains([':', '*'])),
    );
    let found = [
        bare.map(|action| {
            (Severity::Note, format!("if `{action}` is a tool, its action is `tool:{action}`"))
        }),
        (!code.contains(&format!("history.{name}")))
            .then(|| (Severity::Note, format!("no rule reads `context.history.{name}`"))),
        tools
            .and_then(|tools| tools.check_history(declared))
            .map(|problem| (Severity::Error, problem)),
    ];
    found.into_iter().flatten().collect()
}

impl Lint<'_> {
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
                shown_present(expression, true).iter().for_each(|path| self.check_argument(path));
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
            "<" | "<=" | ">" | ">=" => self.order(operator, left, right),
            "+" | "-" | "*" | "neg" => {
                let operands = of.as_object().into_iter().flat_map(|members| members.values());
                operands.for_each(|operand| self.expect(operand, Type::Number, operator));
                return Type::Number;
            }
            "like" => self.expect(left, Type::String, operator),
            "isEmpty" => self.expect(&of["arg"], Type::Set, operator),
            "contains" => match left["Set"].as_array() {
                Some(members) => self.is_among(right, members),
                None if self.type_of(left) == Type::Listed => self.look_up(right),
                None => {
                    self.expect(left, Type::Set, operator);
                    self.type_of(right);
                }
            },
            "containsAll" | "containsAny" if self.type_of(left) == Type::Listed => {
                match right["Set"].as_array() {
                    Some(members) => members.iter().for_each(|member| self.look_up(member)),
                    None => self.look_up(right),
                }
            }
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
        let (takes, gives) = match (operator, signature(operator)) {
            ("Set", _) => (&[][..], Type::Set),
            ("Record", _) => (&[][..], Type::Record),
            (_, known) => known.unwrap_or((&[], Type::Unknown)),
        };
        let members = of.as_object().into_iter().flat_map(|members| members.values());
        for (place, operand) in of.as_array().into_iter().flatten().chain(members).enumerate() {
            self.expect(operand, takes.get(place).copied().unwrap_or(Type::Unknown), operator);
        }
        match (of[0]["Value"].as_str(), path(&of[0])) {
            (Some(literal), _) if takes == [Type::String] => {
                let call = format!("{operator}({literal:?})");
                let value = call.parse::<RestrictedExpression>().ok();
                if value.and_then(|value| Context::from_pairs([("v".into(), value)]).ok()).is_none()
                {
                    return self.error(literal, format!("{call} is malformed, so always fails"));
                }
            }
            (_, Some(path)) if operator == "decimal" && path.starts_with("context.metadata.") => {
                let [up, down] =
                    ["rounded_up", "rounded_down"].map(|it| path.replacen("metadata", it, 1));
                let problem = format!(
                    "`decimal` fails if `{path}` is whole, as 10.0 is, or has over 4 places; compare `{up}` or `{down}`"
                );
                self.report(Severity::Warning, operator, problem);
            }
            _ => {}
        }
        gives
    }

    /// Numbers, datetimes and durations each compare only with their own kind.
    fn order(&mut self, operator: &str, left: &Value, right: &Value) {
        let kinds = [self.type_of(left), self.type_of(right)];
        let kind = kinds.into_iter().find(|it| matches!(it, Type::Datetime | Type::Duration));
        if kind.is_some()
            && [left, right].iter().any(|it| path(it).as_deref() == Some("context.time"))
        {
            let problem = "`context.time` is a number of seconds since 1970, and always fails beside a datetime or duration; compare a number, or see @zone";
            return self.report(Severity::Error, "context.time", problem.into());
        }
        for side in [left, right] {
            self.expect(side, kind.unwrap_or(Type::Number), operator);
            self.note_fraction(side);
        }
    }

    fn look_up(&mut self, value: &Value) {
        if self.type_of(value) != Type::Unknown
            && !path(value).is_some_and(|it| it.starts_with("context.metadata."))
        {
            self.error(
                "lists",
                "a list is searched only for arguments, as `context.metadata.NAME`".into(),
            );
        }
    }

    fn check_argument(&mut self, path: &str) {
        let ["context", "metadata" | "rounded_up" | "rounded_down", name] =
            path.split('.').collect::<Vec<_>>()[..]
        else {
            return;
        };
        if self.tools.is_some_and(|tools| !tools.take(name)) {
            self.error(name, format!("no listed tool has the argument `{name}`"));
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
            (Type::Agent | Type::Action | Type::Group, None) => "that is not a name",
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
                format!("no request has the type {name}, only Agent, Group, Action and Object"),
            )
        })
    }

    fn attribute(&mut self, owner: Type, name: &str) -> (Type, Presence) {
        let undeclared = |annotation| format!("no {annotation} declares `{name}`");
        match owner {
            Type::Histories => {
                let Some(history) =
                    self.cedar.histories().iter().find(|it| it.name.as_str() == name)
                else {
                    return (self.error(name, undeclared("@history")), Presence::Always);
                };
                let kind =
                    if history.measure == Measure::Formerly { Type::Boolean } else { Type::Number };
                return (
                    kind,
                    if history.per == Per::User { Presence::IfGiven } else { Presence::Always },
                );
            }
            Type::Zones if self.cedar.zones().any(|zone| zone == name) => {
                return (Type::LocalTime, Presence::Always);
            }
            Type::Zones => return (self.error(name, undeclared("@zone")), Presence::Always),
            Type::Lists => return (Type::Listed, Presence::IfAny),
            _ => {}
        }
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
        self.check_argument(&path);
        let given_with = path
            .strip_suffix("_in_mandate")
            .filter(|it| *it == "context.end_user")
            .unwrap_or(&path);
        if presence == Presence::IfGiven
            && !self.present.iter().any(|it| *it == path || it == given_with)
        {
            let problem = format!("it fails on a request without `{path}`; test with `has` first");
            self.report(Severity::Warning, name, problem);
        }
        kind
    }

    /// Only an agent has parents, which are its groups. For all else `in` is equality.
    fn is_in(&mut self, left: &Value, right: &Value) {
        let (found, group) = (self.type_of(left), self.type_of(right));
        match right["Set"].as_array() {
            _ if !found.is_entity() && found != Type::Unknown => {
                let problem = format!("`in` always fails on {found}; use `[…].contains(…)`");
                self.error("in", problem);
            }
            Some(members) => {
                let is_group = |it: &&Value| {
                    found == Type::Agent && it["Value"]["__entity"]["type"] == "Group"
                };
                for member in members {
                    if is_group(&member) {
                        _ = self.type_of(member)
                    } else {
                        self.compare(left, member)
                    }
                }
            }
            None if (found, group) == (Type::Agent, Type::Group) || group == Type::Set => {}
            None => {
                self.compare(left, right);
                let id = text(&right["Value"]["__entity"]["id"]);
                let advice = match group {
                    Type::Action if !id.starts_with("tool:") => {
                        "there are no groups of actions; list them, as `action in […]`"
                    }
                    Type::Agent => "for a group, write `principal in Group::\"…\"`",
                    _ => return,
                };
                if found == group && !id.is_empty() {
                    self.report(Severity::Warning, id, format!("`in` holds only for the one {group:?} called {id:?}: {advice}, or else use `==`"));
                }
            }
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
            let hint = match [one, other] {
                [Type::EndUser, _] | [_, Type::EndUser] => "; it is compared only with an argument",
                [Type::Agent, Type::Group] => "; use `in`",
                _ => "",
            };
            self.error(&near.unwrap_or_default(), format!("{one} never equals {other}{hint}"));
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
