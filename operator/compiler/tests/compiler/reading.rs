//! Reading manifests as people save them.

use penstock_compiler::manifest::{Content, read};
use proptest::prelude::*;
use serde_json::json;

const PROVIDER: &str = "\
apiVersion: penstock.dev/v1alpha1
kind: Provider
metadata:
  name: a
spec:
  type: Mock
  suspended: false
";

/// Returns each document as its line, then its id and spec, or what is wrong with it.
fn summary(bytes: impl AsRef<[u8]>) -> Vec<String> {
    let describe = |content| match content {
        Content::Resource(resource) => match &resource.spec {
            Ok(_) => format!("{} {}", resource.id, resource.written),
            Err(problems) => format!("{} {}", resource.id, problems[0]),
        },
        Content::Secret(secret) => {
            format!("Secret {:?} {:?}", secret.values.keys(), secret.problems)
        }
        Content::Unknown(problem) => problem.to_string(),
    };
    read(bytes.as_ref())
        .into_iter()
        .map(|document| describe(document.content))
        .collect()
}

#[test]
fn a_file_as_people_save_it_reads_like_a_clean_one() {
    let object = json!({
        "apiVersion": "penstock.dev/v1alpha1",
        "kind": "Provider",
        "spec": {"type": "Mock", "suspended": false},
        "metadata": {"name": "a", "uid": "1", "managedFields": []},
        "status": {"observedGeneration": 1},
    });
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{PROVIDER}")
            .encode_utf16()
            .flat_map(unit)
            .collect::<Vec<_>>()
    };
    for form in [
        format!("\u{FEFF}{}", PROVIDER.replace('\n', "\r\n")).into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        format!("%YAML 1.1\n---\n# nothing\n--- # here\n{PROVIDER}...\n---\n\n---").into_bytes(),
        format!("apiVersion: gateway.networking.k8s.io/v1\nkind: Gateway\n---\n{PROVIDER}")
            .into_bytes(),
        PROVIDER.replace("false", "no\n  timeout:").into_bytes(),
        PROVIDER
            .replace("type: Mock", "<<: {type: Mock}")
            .replace("  suspended: false\n", "  suspended: false")
            .into_bytes(),
        format!("{object:#}").replace("  ", "\t").into_bytes(),
        json!({"apiVersion": "v1", "kind": "List", "items": [object]})
            .to_string()
            .into_bytes(),
    ] {
        let specs = |bytes: &[u8]| -> Vec<_> {
            let valid = |content| match content {
                Content::Resource(resource) if resource.spec.is_ok() => {
                    Some((*resource.written).clone())
                }
                _ => None,
            };
            read(bytes)
                .into_iter()
                .map(|document| valid(document.content))
                .collect()
        };
        assert_eq!(
            specs(&form),
            [Some(object["spec"].clone())],
            "{}",
            String::from_utf8_lossy(&form)
        );
    }
}

#[test]
fn a_broken_document_is_recognised_and_its_neighbours_are_read() {
    let found = summary(format!(
        "{PROVIDER}---\n{}---\n{}",
        PROVIDER.replace(": a", ": b").replace("Mock", "[Mock"),
        PROVIDER.replace(": a", ": c")
    ));
    assert!(
        found[1].starts_with("Provider/b not valid YAML") && found[1].contains("line 14"),
        "{found:?}"
    );
    assert_eq!(found[2], r#"Provider/c {"type":"Mock","suspended":false}"#);
}

#[test]
fn a_repeated_key_or_a_mistyped_kind_or_version_is_not_ignored() {
    assert!(summary(format!("{PROVIDER}  type: OpenAI\n"))[0].contains("duplicate entry"));
    assert!(
        summary(PROVIDER.replace("Provider", "Provder"))[0].ends_with("did you mean Provider?")
    );
    assert!(
        summary(PROVIDER.replace("v1alpha1", "v1"))[0]
            .ends_with("apiVersion: must be penstock.dev/v1alpha1")
    );
}

#[test]
fn a_secrets_value_is_never_in_a_message() {
    for data in [
        "data: {K: hunter2!}",
        "stringData: {K: !!int hunter2}",
        "stringdata: {K: hunter2}",
    ] {
        let found = summary(format!(
            "apiVersion: v1\nkind: Secret\nmetadata: {{name: s}}\n{data}\n"
        ))
        .concat();
        assert!(
            !found.contains("hunter2") && !found.ends_with("[]"),
            "{found}"
        );
    }
}

#[test]
fn bombs_are_refused() {
    let laughs: String = (1..12)
        .map(|n| {
            format!(
                "a{n}: &a{n} [{}]\n",
                vec![format!("*a{}", n - 1); 9].join(", ")
            )
        })
        .collect();
    assert!(summary(format!("a0: &a0 x\n{laughs}"))[0].contains("repetition limit"));
    assert!(summary("[".repeat(1 << 20))[0].contains("nested more than"));
}

proptest! {
    #[test]
    fn a_damaged_document_never_takes_the_one_before_it(
        at in 0..PROVIDER.len(),
        noise in "[-:\\[\\]{}&*!|>'\"%@ \ta]{0,4}",
    ) {
        let found = summary(format!("{PROVIDER}---\n{}{noise}", &PROVIDER[..at]));
        prop_assert_eq!(&found[0], r#"Provider/a {"type":"Mock","suspended":false}"#);
    }
}
