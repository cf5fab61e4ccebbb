//! Holds real events and replies to the schemas in `docs/`.

use std::collections::HashMap;
use std::sync::LazyLock;

use jsonschema::Validator;
use serde_json::{Value, json};

use crate::command::repository;

pub fn document(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(repository().join("docs").join(name)).unwrap()).unwrap()
}

/// Stricter than the published schema, which leaves room for later releases: ours must add nothing to it.
static EVENT: LazyLock<Validator> = LazyLock::new(|| {
    let mut schema = document("event.schema.json");
    schema["unevaluatedProperties"] = false.into();
    for open in ["operation", "cause", "order"] {
        schema["$defs"][open]["enum"] = schema["$defs"][open]["examples"].clone();
    }
    jsonschema::options().should_validate_formats(true).build(&schema).unwrap()
});

/// By verb and path. The one for errors is under `error`.
static REPLIES: LazyLock<HashMap<String, Validator>> = LazyLock::new(|| {
    let api = document("openapi.json");
    let validator = |response: &Value| {
        let schema = &response["content"]["application/json"]["schema"];
        jsonschema::validator_for(&json!({"allOf": [schema], "components": api["components"]})).unwrap()
    };
    let mut all = HashMap::from([("error".to_owned(), validator(&api["components"]["responses"]["error"]))]);
    for (path, verbs) in api["paths"].as_object().unwrap() {
        for verb in ["get", "post"].into_iter().filter(|verb| verbs[verb].is_object()) {
            all.insert(format!("{verb} {path}"), validator(&verbs[verb]["responses"]["200"]));
        }
    }
    all
});

#[track_caller]
pub fn check_event(event: &Value) {
    EVENT.validate(event).unwrap_or_else(|error| panic!("{error}: {event}"));
}

/// `route` is like `post /wrap`.
#[track_caller]
pub fn check_reply(route: &str, status: u16, body: &Value) {
    let name =
        if status == 200 { route.replace("takeout_unwrap", "privilegedunwrap") } else { "error".into() };
    REPLIES[&name].validate(body).unwrap_or_else(|error| panic!("{route}: {error}: {body}"));
}
