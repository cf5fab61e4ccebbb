//! A request's body. One bad field does not hide the others, so its event still says who sent it.

use std::borrow::Cow;
use std::fmt;

use keytrail_access::{MAX_NAME_BYTES, Refusal, Tokens, decode_base64};
use keytrail_event::Cause;
use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use zeroize::{Zeroize, Zeroizing};

pub(super) const MAX_BODY_BYTES: usize = 64 * 1024;

macro_rules! fields {
    ($($name:ident),*) => {
        /// The fields of all the methods. Unknown ones are ignored.
        #[derive(Default, Deserialize)]
        #[serde(default)]
        pub(super) struct Request<'a> {
            $(#[serde(borrow)] $name: Value<'a>,)*
        }

        impl<'a> Request<'a> {
            $(pub(super) fn $name(&self) -> Field<'_> {
                Field { name: stringify!($name), value: &self.$name }
            })*
        }
    };
}

fields!(
    authentication,
    authorization,
    reason,
    key,
    wrapped_key,
    resource_name,
    perimeter_id,
    original_kacls_url,
    algorithm,
    encrypted_data_encryption_key,
    rsa_oaep_label,
    wrapped_private_key,
    digest,
    rsa_pss_salt_length,
    spki_hash,
    spki_hash_algorithm,
    private_key
);

impl<'a> Request<'a> {
    pub(super) fn parse(body: &'a [u8]) -> Result<Self, Refusal> {
        // serde would also read a struct from an array. Its errors can quote a key, so they are dropped.
        let object = Some(body).filter(|body| body.trim_ascii_start().starts_with(b"{"));
        let request = object.and_then(|body| serde_json::from_slice(body).ok());
        request.ok_or_else(|| {
            Refusal::new(Cause::MalformedRequest, "the body is not a JSON object, or repeats a field")
        })
    }

    pub(super) fn tokens(&self) -> Tokens<'_> {
        Tokens {
            authentication: self.authentication().as_text(),
            authorization: self.authorization().as_text(),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    name: &'static str,
    value: &'a Value<'a>,
}

impl<'a> Field<'a> {
    pub(super) fn as_text(self) -> Option<&'a str> {
        if let Value::Text(text) = self.value { Some(text) } else { None }
    }

    /// Absent, `null` and `""` are the same.
    pub(super) fn optional(self, max_bytes: usize) -> Result<&'a str, Refusal> {
        match self.value {
            Value::Absent => Ok(""),
            Value::Text(text) if text.len() <= max_bytes => Ok(text),
            Value::Text(_) => Err(self.refuse(format_args!("is longer than {max_bytes} bytes"))),
            _ => Err(self.refuse("must be text")),
        }
    }

    pub(super) fn required(self, max_bytes: usize) -> Result<&'a str, Refusal> {
        Some(self.optional(max_bytes)?)
            .filter(|text| !text.is_empty())
            .ok_or_else(|| self.refuse("is missing"))
    }

    pub(super) fn name(self) -> Result<&'a str, Refusal> {
        self.required(MAX_NAME_BYTES)
    }

    /// The limit is on the decoded bytes.
    pub(super) fn optional_bytes(self, max_bytes: usize) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        match decode_base64(self.optional(MAX_BODY_BYTES)?) {
            Some(bytes) if bytes.len() <= max_bytes => Ok(bytes),
            Some(_) => Err(self.refuse(format_args!("is longer than {max_bytes} bytes"))),
            None => Err(self.refuse("is not base64")),
        }
    }

    pub(super) fn bytes(self, max_bytes: usize) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        self.required(MAX_BODY_BYTES)?;
        self.optional_bytes(max_bytes)
    }

    pub(super) fn integer(self) -> Result<Option<i64>, Refusal> {
        match self.value {
            Value::Absent => Ok(None),
            Value::Integer(number) => Ok(Some(*number)),
            _ => Err(self.refuse("must be a whole number")),
        }
    }

    pub(super) fn refuse(self, what: impl fmt::Display) -> Refusal {
        Refusal::new(Cause::MalformedRequest, format!("{} {what}", self.name))
    }
}

#[derive(Default)]
enum Value<'a> {
    #[default]
    Absent,
    Text(Cow<'a, str>),
    Integer(i64),
    Other,
}

impl Drop for Value<'_> {
    fn drop(&mut self) {
        if let Self::Text(Cow::Owned(text)) = self {
            text.zeroize();
        }
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Value<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Value<'de>, E> {
        Ok(Value::Text(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value<'de>, E> {
        Ok(Value::Text(text.to_owned().into()))
    }

    fn visit_unit<E>(self) -> Result<Value<'de>, E> {
        Ok(Value::Absent)
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value<'de>, E> {
        Ok(Value::Integer(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value<'de>, E> {
        Ok(number.try_into().map_or(Value::Other, Value::Integer))
    }

    fn visit_f64<E>(self, _: f64) -> Result<Value<'de>, E> {
        Ok(Value::Other)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Value<'de>, E> {
        Ok(Value::Other)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Value<'de>, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| Value::Other)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Value<'de>, A::Error> {
        IgnoredAny.visit_map(entries).map(|_| Value::Other)
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_text_and_any_spelling_of_bytes_come_back(reason: String, key in prop::collection::vec(any::<u8>(), 1..200)) {
            for engine in [STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD] {
                let body = json!({"reason": reason, "key": engine.encode(&key), "new": [{"a": 1}]}).to_string();
                let request = Request::parse(body.as_bytes()).ok().unwrap();
                prop_assert_eq!(request.reason().as_text(), Some(&*reason));
                let read = request.key().bytes(128).ok().map(|bytes| bytes.to_vec());
                prop_assert_eq!(read, Some(key.clone()).filter(|key| key.len() <= 128));
            }
        }

        #[test]
        fn a_damaged_body_is_read_only_if_it_is_still_an_object(at in 0..54usize, byte: u8) {
            let mut body = *br#"{"key":"AAAA","rsa_pss_salt_length":32,"reason":[null]}"#;
            body[at] = byte;
            let is_object = serde_json::from_slice::<serde_json::Value>(&body).is_ok_and(|it| it.is_object());
            prop_assert_eq!(Request::parse(&body).is_ok(), is_object);
        }
    }

    #[test]
    fn a_bad_field_spoils_only_itself() {
        let request =
            Request::parse(br#"{"key": {"a": 1}, "authentication": "token", "perimeter_id": null}"#)
                .ok()
                .unwrap();
        assert_eq!(request.key().bytes(128).err().unwrap().public, "key must be text");
        assert_eq!(request.tokens().authentication, Some("token"));
        assert_eq!(request.perimeter_id().optional(1).ok(), Some(""));
    }

    #[test]
    fn repeats_arrays_and_bottomless_nesting_are_refused() {
        let deep = format!(r#"{{"key": {}}}"#, "[".repeat(60_000));
        for body in [r#"{"key": "a", "key": "b"}"#, r#"["a", "b"]"#, "", &deep] {
            assert!(Request::parse(body.as_bytes()).is_err());
        }
    }
}
