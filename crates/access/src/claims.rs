//! Reads a sign-in token's claims as text. A claim that cannot be read never counts as absent.

use serde::de::IgnoredAny;
use serde_json::Value;

/// What a token says under one name.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Claim {
    pub(crate) values: Vec<String>,
    /// The claim has more to it than `values`: the IdP withheld it, or wrote it in a form that is not text.
    pub(crate) is_unreadable: bool,
}

impl Claim {
    /// `realm_access.roles` reaches into an object, and `groups.name` into each object of a list, unless a
    /// claim has that very name.
    pub(crate) fn read(claims: &Value, name: &str) -> Self {
        let mut claim = Self { values: Vec::new(), is_unreadable: is_withheld(claims, name) };
        claim.descend(claims, name);
        claim
    }

    /// Whether the token has the claim at all.
    pub(crate) fn is_present(&self) -> bool {
        self.is_unreadable || !self.values.is_empty()
    }

    /// Returns whether `path` leads anywhere. Recursion is bounded by the JSON parser's limit on nesting.
    fn descend(&mut self, outer: &Value, path: &str) -> bool {
        match outer {
            Value::Null => false,
            Value::Object(members) => {
                if let Some(value) = members.get(path) {
                    self.collect(value);
                    return true;
                }
                // A name can hold dots too, as Auth0's `https://example.com/app` does.
                let mut splits = path.match_indices('.').map(|(at, _)| (&path[..at], &path[at + 1..]));
                let inner = splits.find_map(|(name, rest)| Some((members.get(name)?, rest)));
                inner.is_some_and(|(inner, rest)| self.descend(inner, rest))
            }
            Value::Array(items) => {
                for item in items {
                    self.is_unreadable |= !self.descend(item, path);
                }
                true
            }
            _ => {
                self.is_unreadable = true;
                true
            }
        }
    }

    fn collect(&mut self, value: &Value) {
        match value {
            Value::Null => {}
            Value::Bool(_) | Value::Number(_) => self.values.push(value.to_string()),
            Value::String(text) => {
                self.is_unreadable |= is_serialised(text);
                self.values.push(text.clone());
            }
            Value::Array(items) => items.iter().for_each(|item| self.collect(item)),
            Value::Object(_) => self.is_unreadable = true,
        }
    }
}

/// Whether the token says that the claim is to be had elsewhere.
fn is_withheld(claims: &Value, name: &str) -> bool {
    let outermost = name.split('.').next().unwrap_or(name);
    // Aggregated and distributed claims (OpenID Connect Core, section 5.6.2), as in Entra ID's group overage.
    let is_distributed = [name, outermost].iter().any(|&name| claims["_claim_names"].get(name).is_some());
    // Entra ID's other marks of an overage.
    let has_groups = claims["hasgroups"] == true
        || claims["hasgroups"].as_str().is_some_and(|text| text.eq_ignore_ascii_case("true"))
        || claims.get("groups:src1").is_some();
    is_distributed || (outermost == "groups" && has_groups)
}

/// A list or an object inside a string, such as `"[\"a\",\"b\"]"` or Java's `"[a, b]"`.
fn is_serialised(text: &str) -> bool {
    let is_printed_list = text.starts_with('[') && text.ends_with(']') && text.contains(',');
    is_printed_list || (text.starts_with(['[', '{']) && serde_json::from_str::<IgnoredAny>(text).is_ok())
}
