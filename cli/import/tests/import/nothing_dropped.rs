//! Every value of a file either bears on the result, or is listed.

use penstock_import::{Import, Outcome};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use crate::{FIXTURES, import};

struct File {
    is_toml: bool,
    tree: Value,
}

/// A value's path as notes write it, and its JSON pointer.
type Place = (String, String);

impl File {
    fn of(text: &str) -> Self {
        let is_toml = text.starts_with('[');
        Self {
            is_toml,
            tree: if is_toml {
                toml::from_str(text).unwrap()
            } else {
                serde_yaml::from_str(text).unwrap()
            },
        }
    }

    fn import(&self) -> Result<Import, penstock_import::Error> {
        if !self.is_toml {
            return import(self.tree.to_string());
        }
        let lines = self
            .tree
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, value)| format!("{name:?} = {}\n", inline(value)));
        import(lines.collect::<String>())
    }

    fn with(&self, pointer: &str, change: impl FnOnce(&mut Value)) -> Self {
        let mut tree = self.tree.clone();
        change(tree.pointer_mut(pointer).unwrap());
        Self { tree, ..*self }
    }

    fn places(&self, wanted: fn(&Value) -> bool) -> Vec<Place> {
        let mut found = Vec::new();
        let mut open = vec![(String::new(), String::new(), &self.tree)];
        while let Some((path, pointer, value)) = open.pop() {
            for (name, field) in value.as_object().into_iter().flatten() {
                open.push((below(&path, name), format!("{pointer}/{name}"), field));
            }
            for (index, item) in value.as_array().into_iter().flatten().enumerate() {
                open.push((
                    format!("{path}[{index}]"),
                    format!("{pointer}/{index}"),
                    item,
                ));
            }
            if wanted(value) {
                found.push((path, pointer));
            }
        }
        found
    }
}

fn below(path: &str, name: &str) -> String {
    let shown = name
        .split_once(' ')
        .map_or(name.to_owned(), |(front, _)| format!("{front}<hidden>"));
    format!("{path}.{shown}").trim_start_matches('.').to_owned()
}

/// Writes a value as inline TOML.
fn inline(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            let items: Vec<_> = items.iter().map(inline).collect();
            format!("[{}]", items.join(", "))
        }
        Value::Object(fields) => {
            let assignment = |(name, value)| format!("{name:?} = {}", inline(value));
            let fields: Vec<_> = fields.iter().map(assignment).collect();
            format!("{{{}}}", fields.join(", "))
        }
        other => other.to_string(),
    }
}

fn is_listed(import: &Import, path: &str) -> bool {
    let mut left_out = import
        .notes
        .iter()
        .filter(|note| note.outcome == Outcome::LeftOut);
    left_out.any(|note| {
        path.strip_prefix(&note.path)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    })
}

#[test]
fn a_value_that_is_not_listed_bears_on_the_manifests() {
    let others = [
        json!("other"),
        json!(0),
        json!(9),
        json!(false),
        json!(true),
        json!("https://other.example.com/v1"),
    ];
    let words = [
        "embeddings",
        "random",
        "weighted",
        "fallback",
        "query_param",
        "anthropic",
        "openai/other",
        "1d",
        "admin",
    ]
    .map(Value::from);
    for file in FIXTURES.map(File::of) {
        let before = file.import().unwrap();
        let places = file.places(|value| !value.is_object() && !value.is_array());
        let unlisted: Vec<_> = places
            .into_iter()
            .filter(|(path, _)| !is_listed(&before, path))
            .collect();
        assert!(unlisted.len() > 5);
        for (path, pointer) in unlisted {
            let changes = others
                .iter()
                .chain(&words)
                .map(|other| file.with(&pointer, |value| *value = other.clone()).import());
            let mut accepted = changes.flatten().peekable();
            // A name that something else refers to can only be changed into an error.
            assert!(
                accepted.peek().is_none()
                    || accepted.any(|after| after.manifests != before.manifests),
                "{path}"
            );
        }
    }
}

fn marked_value() -> impl Strategy<Value = Value> {
    prop::sample::select(vec![
        json!("marker"),
        json!(["marker"]),
        json!({"deep": {"er": "marker"}}),
    ])
}

fn wrong_value() -> impl Strategy<Value = Value> {
    prop::sample::select(vec![
        json!(""),
        json!(-1),
        json!(1e18),
        json!("*"),
        json!([]),
        json!([[1]]),
        json!({"a": {}}),
    ])
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn a_field_that_is_added_anywhere_is_listed_or_carried_or_refused(
        fixture in 0..FIXTURES.len(),
        place: Index,
        name in "x[a-z_]{1,8}",
        value in marked_value(),
    ) {
        let file = File::of(FIXTURES[fixture]);
        let (path, pointer) = place.get(&file.places(Value::is_object)).clone();
        let path = below(&path, &name);
        match file.with(&pointer, |mapping| mapping[&name] = value).import() {
            Ok(after) => {
                let is_carried = json!(after.manifests).to_string().contains("marker");
                prop_assert!(is_carried || is_listed(&after, &path), "{path}");
            }
            Err(error) => prop_assert!(error.to_string().starts_with(&path), "{path}: {error}"),
        }
    }

    #[test]
    fn whatever_is_wrong_with_a_file_its_credentials_are_only_in_secrets(
        fixture in 0..FIXTURES.len(),
        place: Index,
        value in wrong_value(),
    ) {
        let file = File::of(FIXTURES[fixture]);
        let (_, pointer) = place.get(&file.places(|_| true)[1..]).clone();
        let shown = match file.with(&pointer, |original| *original = value).import() {
            Ok(Import { mut manifests, notes, needed, .. }) => {
                manifests.retain(|manifest| manifest["kind"] != "Secret");
                format!("{manifests:?} {notes:?} {needed:?}")
            }
            Err(error) => error.to_string(),
        };
        prop_assert!(!shown.contains("CREDENTIAL-"), "{shown}");
    }
}
