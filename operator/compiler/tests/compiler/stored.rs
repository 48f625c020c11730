//! What is in `stored/` must open whole in every later version. Add to it, and never change a file
//! there.

use penstock_compiler::State;
use penstock_compiler::children::{KEY_ANNOTATION, NEXT_TOKEN, ROTATION_ANNOTATION};
use penstock_snapshot::store::{Chunk, Head, unpack};
use penstock_snapshot::{Key, Routing};
use serde_json::{Value, json};

#[test]
fn a_state_of_format_1_opens_whole() {
    let stored: Value = serde_json::from_str(include_str!("stored/state-1.json")).unwrap();
    let state: State = serde_json::from_value(stored["state"].clone()).unwrap();
    assert_eq!(json!(state), stored["state"]);
}

#[test]
fn the_config_maps_of_format_1_open_whole_with_their_history_and_canary() {
    let read =
        |name: &str| std::fs::read(format!("tests/compiler/stored/snapshot-1/{name}")).unwrap();
    let head = Head::read(str::from_utf8(&read("head.json")).unwrap()).unwrap();
    let chunks = |names: &[String]| {
        Vec::from_iter(names.iter().map(|chunk_name| Chunk {
            name: chunk_name.clone(),
            bytes: read(chunk_name),
        }))
    };
    let state: State = unpack(&chunks(&head.state)).unwrap();

    assert_eq!(json!(state), unpack::<Value>(&chunks(&head.state)).unwrap());
    assert_eq!(
        unpack::<Routing>(&chunks(&head.routing)).unwrap(),
        state.snapshot().routing
    );
    assert_eq!(
        unpack::<Vec<Key>>(&chunks(&head.keys)).unwrap(),
        state.snapshot().keys
    );
    assert!(state.canary_id().is_some());
    assert_eq!(
        state
            .history()
            .iter()
            .filter_map(|entry| state.recall(&entry.digest))
            .count(),
        2
    );
}

#[test]
fn an_issued_secret_keeps_its_names() {
    assert_eq!(
        [KEY_ANNOTATION, ROTATION_ANNOTATION, NEXT_TOKEN],
        ["penstock.dev/key", "penstock.dev/rotation", "next_token"]
    );
}
