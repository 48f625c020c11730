use crate::{FIXTURES, LITELLM, import};

#[test]
fn a_file_reads_alike_however_it_was_saved() {
    for text in FIXTURES {
        let clean = import(text).unwrap();
        let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let little: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [marked.into_bytes(), little, big] {
            assert!(import(bytes).unwrap() == clean);
        }
    }
    assert!(
        import(format!("---\n# a = b\n---\n{LITELLM}\n---\n...\n")).unwrap()
            == import(LITELLM).unwrap()
    );
}

#[test]
fn a_merge_of_a_merge_is_followed() {
    let text = "
a: &a {model: groq/m}
b: &b {<<: *a}
c: &c {<<: *b}
model_list: [{model_name: m, litellm_params: {<<: *c}}]";
    assert_eq!(
        import(text).unwrap().manifests[1]["metadata"]["name"],
        "groq"
    );
}

#[test]
fn a_refusal_names_the_cause_and_quotes_no_credential() {
    let deployment =
        |params: &str| format!("model_list: [{{model_name: m, litellm_params: {{{params}}}}}]");
    let aliases = format!(
        "a: &a {}\nmodel_list: [{}]",
        "x".repeat(1 << 20),
        "*a, ".repeat(100)
    );
    let cases = [
        ("# nothing\n---\n".to_owned(), "the file is empty"),
        ("name: app".into(), "no configuration that can be imported"),
        (
            "apiVersion: v1\nkind: ConfigMap".into(),
            "a Kubernetes manifest",
        ),
        (
            "model_list: []\n---\nmodel_list: []".into(),
            "a second document starts at line 3",
        ),
        ("---\nmodel_list: []\nkey: \"CREDENTIAL".into(), "line 3"),
        ("model_list: []\nmodel_list: []".into(), "duplicate entry"),
        (
            "```yaml\nmodel_list: []\n```".into(),
            "line 1 is a Markdown fence",
        ),
        (
            "model_list:\n\t- {}".into(),
            "line 2 is indented with a tab",
        ),
        (
            "[server]\nport =\u{A0}1".into(),
            "line 2 has a no-break space",
        ),
        ("model_list: !!int CREDENTIAL".into(), "not valid YAML"),
        ("model_list: !include CREDENTIAL".into(), "without a !tag"),
        ("[[providers]]\napi_key = CREDENTIAL".into(), "at line 2"),
        (
            "model_list: CREDENTIAL".into(),
            "model_list: must be a list",
        ),
        (
            "model_list: []\ngeneral_settings: [master_key: CREDENTIAL]".into(),
            "general_settings: must be a mapping",
        ),
        (
            deployment("api_key: CREDENTIAL"),
            "model_list[0].litellm_params.model: is required",
        ),
        (
            deployment("model: gpt-4o, timeout: CREDENTIAL"),
            "timeout: must be a number",
        ),
        (
            deployment("model: gpt-4o, api_key: os.environ/sk-CREDENTIAL"),
            "api_key: must name an environment variable",
        ),
        (
            deployment("model: gpt-4o, api_key: CREDENTIALé"),
            "api_key: cannot be sent in a header",
        ),
        (
            "providers: {openai: {prefix: /v1}}".into(),
            "providers.openai: would make an invalid Provider: spec.routePrefix",
        ),
        (
            "[routes.r]\nmodels = ['m']\ntargets = ['t']".into(),
            "routes.r.targets[0]: names no target",
        ),
        ("#".repeat((4 << 20) + 1), "larger than 4 MiB"),
        (aliases, "more than 64 MiB"),
        (
            format!("model_list: {}", "[".repeat(100_000)),
            "nested more than 512 deep",
        ),
        (
            format!("model_list:\n{}x", "- ".repeat(200)),
            "recursion limit",
        ),
        (
            format!("a = {}{}", "[".repeat(200), "]".repeat(200)),
            "not valid TOML",
        ),
        (format!("[{}a]", "a.".repeat(100_000)), "not valid TOML"),
    ];
    for (text, said) in cases {
        let error = import(&text)
            .err()
            .map(|error| error.to_string())
            .unwrap_or_default();
        assert!(
            error.contains(said) && !error.contains("CREDENTIAL"),
            "{text:.80}: {error}"
        );
    }
}

#[test]
fn a_credential_that_slipped_into_a_key_or_an_address_is_not_shown() {
    let text = "model_list:
      - model_name: a
        litellm_params: {model: gpt-4o, 'api_key:CREDENTIAL': 1, sk-CREDENTIAL: 1}
      - model_name: b
        litellm_params: {model: gpt-4o, api_base: 'https://me:CREDENTIAL@example.com'}
      - model_name: c
        litellm_params: {model: gpt-4o, api_base: 'https://example.com?key=CREDENTIAL'}";
    let import = import(text).unwrap();
    let paths: Vec<_> = import.notes.iter().map(|note| note.path.as_str()).collect();
    let slipped = [
        "model_list[0].litellm_params.api_key<hidden>",
        "model_list[0].litellm_params.<hidden>",
    ];
    assert_eq!(
        paths[1..],
        [slipped[0], slipped[1], "model_list[1]", "model_list[2]"]
    );
    assert!(!format!("{:?}{:?}", import.notes, import.manifests).contains("CREDENTIAL"));
}
