//! Reads Cedar's JSON form of an expression.

use serde_json::Value;

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// An expression is an object with one member, which is named for its operator.
pub fn parts(expression: &Value) -> (&str, &Value) {
    let member = expression.as_object().and_then(|members| members.iter().next());
    member.map_or(("", &Value::Null), |(operator, operands)| (operator, operands))
}

/// Such as `context.metadata.amount`.
pub fn path(expression: &Value) -> Option<String> {
    match parts(expression) {
        ("Var", name) => Some(text(name).to_owned()),
        (".", of) => Some(format!("{}.{}", path(&of["left"])?, text(&of["attr"]))),
        _ => None,
    }
}

/// `a has b.c` names two.
pub fn tested_names(has: &Value) -> Vec<&str> {
    has["attr"].as_array().map_or(vec![text(&has["attr"])], |all| all.iter().map(text).collect())
}

/// The paths that must be there if `expression` has this `outcome`.
pub fn shown_present(expression: &Value, outcome: bool) -> Vec<String> {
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
