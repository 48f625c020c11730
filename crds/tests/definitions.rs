//! Checks the definitions, and the files that are generated from them.

use std::fs;
use std::path::Path;

use penstock_crds::{API_GROUP, API_VERSION, Kind};
use serde_json::{Value, json};

const NOTICE: &str =
    "# Generated from the Rust types. Refresh with: UPDATE=1 cargo test -p penstock-crds\n";

fn assert_current(path: &str, expected: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
    if std::env::var_os("UPDATE").is_some() {
        fs::write(&path, expected).expect("the file is writable");
    }
    let found = fs::read_to_string(&path).unwrap_or_default();
    assert!(
        found == expected,
        "{} is stale; run UPDATE=1 cargo test -p penstock-crds",
        path.display()
    );
}

fn each_field(schema: &Value, path: &str, visit: &mut impl FnMut(&str, &Value)) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        visit(&path, field);
        for inner in [field, &field["items"], &field["additionalProperties"]] {
            each_field(inner, &path, visit);
        }
    }
}

fn each_field_of_every_kind(mut visit: impl FnMut(&str, &Value)) {
    for kind in Kind::ALL {
        each_field(
            &kind.definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"],
            kind.name(),
            &mut visit,
        );
    }
}

#[test]
fn checked_in_definitions_are_current() {
    for kind in Kind::ALL {
        let yaml = serde_yaml::to_string(&kind.definition()).unwrap();
        assert_current(
            &format!("{}.yaml", kind.api_resource().plural),
            &format!("{NOTICE}{yaml}"),
        );
    }
}

#[test]
fn the_chart_has_the_same_definitions_and_keeps_them_on_uninstall() {
    let mut template = format!("{NOTICE}{{{{- if .Values.crds.install }}}}\n");
    for kind in Kind::ALL {
        let mut definition = kind.definition();
        definition["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        template += &format!("---\n{}", serde_yaml::to_string(&definition).unwrap());
    }
    assert_current(
        "../charts/penstock/templates/crds.yaml",
        &(template + "{{- end }}\n"),
    );
}

/// The chart's Roles are made from this list, so a kind that it lacked could not be watched.
#[test]
fn the_chart_grants_access_to_every_kind() {
    let plurals = Kind::ALL.map(|kind| kind.api_resource().plural).join(" ");
    let notice = NOTICE.trim_start_matches('#').trim();
    let lines = [
        &format!("{{{{/* {notice} */}}}}"),
        r#"{{- define "penstock.kinds" -}}"#,
        &plurals,
        "{{- end }}\n",
    ];
    assert_current("../charts/penstock/templates/_kinds.tpl", &lines.join("\n"));
}

#[test]
fn the_table_names_each_kind_as_its_type_does() {
    for kind in Kind::ALL {
        let resource = kind.api_resource();
        assert_eq!(resource.kind, kind.name());
        assert_eq!(resource.api_version, API_VERSION);
        assert_eq!(resource.group, API_GROUP);
    }
}

#[test]
fn the_gateway_sorts_before_its_members() {
    assert_eq!(Kind::ALL.into_iter().min(), Some(Kind::Gateway));
}

fn type_of(field: &Value) -> String {
    let choices = field["enum"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str);
    match (
        field["type"].as_str(),
        choices
            .map(|text| format!("`{text}`"))
            .collect::<Vec<_>>()
            .join(", "),
    ) {
        (_, choices) if !choices.is_empty() => choices,
        (Some("array"), _) => format!("list of {}", type_of(&field["items"])),
        (Some("object"), _) if field["additionalProperties"].is_object() => {
            format!("map of {}", type_of(&field["additionalProperties"]))
        }
        (name, _) => name.unwrap_or("number or string").into(),
    }
}

/// Fields that have been listed under another name are referred to.
fn list_fields(schema: &Value, path: &str, listed: &mut Vec<(Value, String)>, page: &mut String) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let inner = [&field["items"], &field["additionalProperties"]]
            .into_iter()
            .find(|field| field.is_object());
        let inner = inner.unwrap_or(field);
        let path = format!("{path}.{name}");
        let earlier = listed
            .iter()
            .find(|(fields, _)| *fields == inner["properties"])
            .map(|(_, at)| at.clone());
        let kind = earlier.as_ref().map_or(type_of(field), |at| {
            type_of(field) + &format!(" like `{at}`")
        });
        let is_required = schema["required"]
            .as_array()
            .is_some_and(|names| names.contains(&json!(name)));
        let text = field["description"]
            .as_str()
            .unwrap_or_default()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        let text = text
            .replace('|', "\\|")
            .replace('<', "&lt;")
            .replace('*', "\\*");
        let own = path.split_once('.').unwrap_or_default().1;
        let mark = if is_required { ", required" } else { "" };
        *page += &format!("| `{own}` | {kind}{mark} | {text} |\n");
        if earlier.is_none() && inner["properties"].is_object() {
            listed.push((inner["properties"].clone(), path.clone()));
            list_fields(inner, &path, listed, page);
        }
    }
}

#[test]
fn the_field_reference_is_current() {
    let mut page = format!("<!-- {} -->\n# Fields\n", NOTICE[2..].trim());
    let mut listed = Vec::new();
    page += "\nEach kind's `spec`, in `penstock.dev/v1alpha1`. Durations are written like `90s`, \
             sizes like `32Mi`, and money as a string of dollars.\n";
    for kind in Kind::ALL {
        let schema = &kind.definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        page += &format!("\n## {kind}\n\n| Field | Type | Meaning |\n| --- | --- | --- |\n");
        list_fields(
            &schema["properties"]["spec"],
            kind.name(),
            &mut listed,
            &mut page,
        );
    }
    assert_current("../docs/fields.md", &page);
}

#[test]
fn every_field_is_explained() {
    each_field_of_every_kind(|path, field| {
        assert!(
            field["description"].is_string(),
            "{path} has no description"
        )
    });
}

#[test]
fn only_the_status_has_a_default() {
    each_field_of_every_kind(|path, field| match path.split_once('.') {
        Some((_, "status")) => assert_eq!(field["default"], json!({"observedGeneration": -1})),
        _ => assert!(field["default"].is_null(), "{path} has a default"),
    });
}

#[test]
fn only_a_keys_gateway_can_be_in_another_namespace() {
    let is_allowed = |path: &str| {
        !path.ends_with("Ref.namespace") || path == "GatewayKey.spec.gatewayRef.namespace"
    };
    each_field_of_every_kind(|path, _| assert!(is_allowed(path), "{path}"));
}

#[test]
fn definitions_fit_client_side_apply() {
    for kind in Kind::ALL {
        assert!(
            kind.definition().to_string().len() < 100 * 1024,
            "{kind} is too large"
        );
    }
}
