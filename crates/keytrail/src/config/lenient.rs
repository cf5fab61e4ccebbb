//! Reads values whose meaning is plain, though their TOML type or spelling is not the setting's.
//!
//! The document is fixed where the settings' own types object to it, so a new setting is covered without being
//! listed here, and a file that loads as it stands is read as it stands. Every value keeps its place in the file.

use std::borrow::Cow;
use std::ops::Range;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, Error};

const MAX_FIXES: usize = 256;
/// Lists whose items never hold a comma, so that `["a, b"]` can only mean two of them.
const PLAIN_LISTS: [&str; 7] =
    ["admins", "audiences", "claims", "cors_origins", "domains", "owner_domains", "proxies"];

type Value<'a> = Spanned<DeValue<'a>>;

/// Also gives the document as it was understood, which is what the audit log must record.
pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<(T, toml::Table), Error> {
    let mut document = DeTable::parse(text)?;
    normalise_lists(document.get_mut(), "");
    let mut last_fixed: Option<Error> = None;
    let mut fixes = 0;
    loop {
        let error = match T::deserialize(Deserializer::from(document.clone())) {
            Ok(parsed) => return Ok((parsed, toml::Table::deserialize(Deserializer::from(document))?)),
            Err(error) => error,
        };
        let is_stuck =
            last_fixed.is_some_and(|last| last.span() == error.span() && last.message() == error.message());
        let found = error.span().and_then(|span| find(document.get_mut(), &span));
        let Some(value) = found.filter(|_| !is_stuck && fixes < MAX_FIXES) else { return Err(error) };
        let Some(fixed) = fix(value, error.message()) else { return Err(error) };
        *value.get_mut() = fixed;
        last_fixed = Some(error);
        fixes += 1;
    }
}

/// The innermost value at `span`. A value that was put into a list shares its span with that list.
fn find<'a, 'i>(table: &'a mut DeTable<'i>, span: &Range<usize>) -> Option<&'a mut Value<'i>> {
    table.iter_mut().find_map(|(_, value)| find_in(value, span))
}

fn find_in<'a, 'i>(value: &'a mut Value<'i>, span: &Range<usize>) -> Option<&'a mut Value<'i>> {
    let is_wrapped =
        value.get_ref().as_array().is_some_and(|items| items.iter().any(|it| it.span() == *span));
    if value.span() == *span && !is_wrapped {
        return Some(value);
    }
    match value.get_mut() {
        DeValue::Table(table) => find(table, span),
        DeValue::Array(items) => items.iter_mut().find_map(|item| find_in(item, span)),
        _ => None,
    }
}

/// `complaint` is serde's, such as "invalid type: string "web", expected a sequence".
fn fix<'i>(value: &Value<'i>, complaint: &str) -> Option<DeValue<'i>> {
    let wanted = complaint.rsplit_once(", expected ").map_or("", |(_, wanted)| wanted.trim());
    let wants_number = wanted.starts_with(['u', 'i', 'f']) && wanted.len() <= "usize".len();
    match value.get_ref() {
        DeValue::String(text) if complaint.contains("socket address") => listen_address(text.trim()),
        DeValue::String(_) | DeValue::Integer(_) | DeValue::Table(_) if wanted == "a sequence" => {
            Some(DeValue::Array([value.clone()].into_iter().collect()))
        }
        DeValue::String(text) if wanted == "a boolean" => match &*text.trim().to_ascii_lowercase() {
            "true" | "yes" | "on" => Some(DeValue::Boolean(true)),
            "false" | "no" | "off" => Some(DeValue::Boolean(false)),
            _ => None,
        },
        DeValue::String(Cow::Borrowed(text)) if wants_number => {
            let number = DeValue::parse(text.trim()).ok()?.into_inner();
            (number.is_integer() || number.is_float()).then_some(number)
        }
        DeValue::String(text) if complaint.starts_with("unknown variant") => {
            Some(DeValue::String(text.trim().to_ascii_lowercase().into()))
        }
        DeValue::Integer(number) if wanted == "a string" && number.radix() == 10 => {
            Some(DeValue::String(number.as_str().to_owned().into()))
        }
        _ => None,
    }
}

/// `:443` and `*:443` are every IPv4 interface, as other servers have it.
fn listen_address(text: &str) -> Option<DeValue<'static>> {
    let (host, port) = text.rsplit_once(':')?;
    let ip = match &*host.to_ascii_lowercase() {
        "" | "*" => "0.0.0.0",
        "localhost" => "127.0.0.1",
        _ => return None,
    };
    Some(DeValue::String(format!("{ip}:{port}").into()))
}

/// `["a, b"]` is valid TOML of the right type, so nothing else would object, and it would match nobody.
fn normalise_lists(table: &mut DeTable<'_>, section: &str) {
    for (key, value) in table.iter_mut() {
        let key: &str = key.get_ref();
        let is_plain = section == "networks"
            || section == "migration" && ["from", "to", "backup"].contains(&key)
            || PLAIN_LISTS.contains(&key);
        let whole = value.clone();
        match value.get_mut() {
            // Kafka's client takes them as one text.
            DeValue::Array(items) if key == "brokers" => {
                let hosts: Option<Vec<_>> = items.iter().map(|item| item.get_ref().as_str()).collect();
                if let Some(hosts) = hosts.map(|hosts| hosts.join(",")) {
                    *value.get_mut() = DeValue::String(hosts.into());
                }
            }
            // Their keys are not ours.
            DeValue::Table(_) if ["properties", "headers", "labels", "issuers"].contains(&key) => {}
            DeValue::Table(inner) => normalise_lists(inner, key),
            DeValue::Array(items) if is_plain => {
                *items = items.iter().flat_map(|it| split(key, it)).collect()
            }
            DeValue::Array(items) => {
                for item in items.iter_mut() {
                    if let DeValue::Table(inner) = item.get_mut() {
                        normalise_lists(inner, key);
                    }
                }
            }
            text @ DeValue::String(_) if is_plain => {
                *text = DeValue::Array(split(key, &whole).into_iter().collect())
            }
            _ => {}
        }
    }
}

fn split<'i>(key: &str, item: &Value<'i>) -> Vec<Value<'i>> {
    // A client id can be a distinguished name, and the name of either it or a claim can hold a space.
    let is_free_text = ["audiences", "claims"].contains(&key);
    let is_separator = |c: char| c == ',' || !is_free_text && (c == ';' || c.is_whitespace());
    let text = item.get_ref().as_str().filter(|text| !text.contains(['=', '<']));
    let parts = text.into_iter().flat_map(|text| text.split(is_separator)).map(str::trim);
    let as_value = |part: &str| Spanned::new(item.span(), DeValue::String(part.to_owned().into()));
    let items: Vec<_> = parts.filter(|part| !part.is_empty()).map(as_value).collect();
    let is_url = |part: &Value<'_>| part.get_ref().as_str().is_some_and(|text| text.contains("://"));
    // An empty list can mean "any", which an empty item never did. A peer's URL can hold a comma.
    if items.is_empty() || is_url(item) && !is_free_text && !items.iter().all(is_url) {
        vec![item.clone()]
    } else {
        items
    }
}
