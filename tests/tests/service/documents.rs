//! The manual keeps up with the code.

use keytrail_event::{Body, Cause, ControlAction, Operation};
use keytrail_tests::{document, repository};
use serde_json::json;

#[test]
fn every_type_and_code_is_in_the_schema_and_explained() {
    let (schema, api) = (document("event.schema.json"), document("openapi.json"));
    let page = std::fs::read_to_string(repository().join("docs/events.md")).unwrap();
    for (name, codes) in [
        ("cause", json!(Cause::ALL)),
        ("operation", json!(Operation::ALL)),
        ("order", json!(ControlAction::ALL)),
    ] {
        assert_eq!(schema["$defs"][name]["examples"], codes);
    }
    assert!(Body::KINDS.iter().all(|kind| schema["$defs"][kind].is_object()));
    assert!(Operation::ALL.iter().all(|method| api["paths"][format!("/{method}")].is_object()));
    let fields = schema["$defs"]["decision"]["properties"].as_object().unwrap().keys().map(String::as_str);
    for word in Body::KINDS.iter().copied().chain(Cause::ALL.iter().map(Cause::as_str)).chain(fields) {
        assert!(page.contains(&format!("`{word}`")), "docs/events.md does not explain {word}");
    }
}
