//! Tells the user what is served, what is wrong with the rest, and how to try it.

use std::collections::HashSet;

use penstock_compiler::{Compiled, Verdict};
use penstock_crds::Kind;
use penstock_engine::Api;
use penstock_engine::router::{Query, Router};
use penstock_snapshot::{Key, Snapshot};
use serde_json::json;

use super::data::DataDir;
use crate::manifests::{Group, Manifests};
use crate::process::say;

/// How many of the Gateway's models are considered for the sample command.
const MAX_SAMPLE_MODELS: usize = 200;

#[derive(PartialEq)]
pub struct Summary {
    headline: String,
    /// A line for each resource, and then one for each problem.
    lines: Vec<String>,
    /// A `curl` command that works. There is none while a key is needed and none exists.
    sample_command: Option<String>,
}

impl Summary {
    pub fn new(
        manifests: &Manifests,
        group: &Group,
        compiled: &Compiled,
        data: &DataDir,
        origin: &str,
        errors: &[String],
    ) -> Self {
        let mut lines = resource_lines(manifests, group, compiled, data);
        for error in manifests.errors.iter().chain(errors) {
            lines.push(format!("error       {error}"));
        }

        let snapshot = compiled.state.snapshot();
        let key_required = snapshot.routing.policy.key_required;
        let is_callable = !key_required || !snapshot.keys.is_empty();
        let access = if !key_required {
            "no key needed"
        } else if is_callable {
            "with a key"
        } else {
            "but every call needs a key; add a GatewayKey"
        };
        let name = group.gateway.name();
        Self {
            headline: format!("Serving Gateway {name} at {origin}/v1, {access}"),
            lines,
            sample_command: is_callable.then(|| sample_command(&snapshot, compiled, data, origin)),
        }
    }

    pub fn print(&self) {
        say(format_args!("{}\n", self.headline));
        for line in &self.lines {
            say(format_args!("  {line}"));
        }
    }

    pub fn print_changes_since(&self, last: &Self) {
        let before: HashSet<_> = last.lines.iter().collect();
        let after: HashSet<_> = self.lines.iter().collect();
        let serving = after
            .iter()
            .filter(|line| line.starts_with("serving"))
            .count();
        let others = after.len() - serving;
        say(format_args!(
            "Reloaded: {serving} serving, {others} other notes"
        ));
        if self.headline != last.headline {
            say(&self.headline);
        }
        for line in &self.lines {
            if !before.contains(line) {
                say(format_args!("  {line}"));
            }
        }
    }

    pub fn print_sample_command(&self) {
        if let Some(command) = &self.sample_command {
            say(format_args!("\nTry it:\n  {command}\n"));
        }
    }
}

/// Says what became of each resource. Warnings and problems come last, where they are seen.
fn resource_lines(
    manifests: &Manifests,
    group: &Group,
    compiled: &Compiled,
    data: &DataDir,
) -> Vec<String> {
    let mut lines = Vec::new();
    let mut faults = Vec::new();
    for (id, verdict) in &compiled.verdicts {
        if group.implied && id.kind == Kind::Gateway {
            continue;
        }
        let place = manifests.locate(&group.namespace, id);
        for warning in verdict.warnings() {
            faults.push(format!("warning     {place}: {warning}"));
        }
        match verdict {
            Verdict::Serving { .. } => {
                let mut line = format!("serving     {id}");
                if id.kind == Kind::GatewayKey
                    && let Some(path) = issued_token_path(&id.name, compiled, data)
                {
                    line += &format!(", its token in {path}");
                }
                lines.push(line);
            }
            Verdict::Held { message, .. } | Verdict::Pending { message } => {
                lines.push(format!("held        {id}: {message}"));
            }
            Verdict::Idle { message, .. } => lines.push(format!("idle        {id}: {message}")),
            Verdict::Stalled {
                problems,
                last_good,
            } => {
                let state = if *last_good {
                    "last good"
                } else {
                    "not served"
                };
                for problem in problems {
                    faults.push(format!("{state:<12}{place}: {problem}"));
                }
            }
        }
    }
    lines.append(&mut faults);
    lines
}

/// Returns the file that holds a key's token, if the gateway issued that token.
fn issued_token_path(key_name: &str, compiled: &Compiled, data: &DataDir) -> Option<String> {
    let issue = compiled
        .issues
        .iter()
        .find(|issue| issue.key.name == key_name)?;
    Some(data.token_path(&issue.secret).display().to_string())
}

fn sample_command(
    snapshot: &Snapshot,
    compiled: &Compiled,
    data: &DataDir,
    origin: &str,
) -> String {
    let mut sample_key = None;
    let mut authorization = String::new();
    if snapshot.routing.policy.key_required {
        let mut token = "$PENSTOCK_KEY".to_owned();
        for key in snapshot.keys.iter().filter(|key| !key.suspended) {
            if let Some(path) = issued_token_path(&key.name, compiled, data) {
                token = format!("$(cat {})", quoted(&path));
                sample_key = Some(key);
                break;
            }
        }
        authorization = format!(" -H \"Authorization: Bearer {token}\"");
    }

    let router = Router::new(&snapshot.routing, &compiled.credentials);
    let Some((model, api)) = sample_call(&router, sample_key) else {
        return format!("curl {origin}/v1/models{authorization}");
    };
    let mut body = json!({"model": model, "messages": [{"role": "user", "content": "Hello"}]});
    if api == Api::Messages {
        body["max_tokens"] = 100.into();
    }
    let path = api.full_path();
    let body = quoted(&body.to_string());
    format!("curl {origin}{path}{authorization} -H 'Content-Type: application/json' -d {body}")
}

/// Finds a model and an API that need nothing but the gateway's key. A mock is preferred, since
/// it costs nothing.
fn sample_call<'a>(router: &'a Router, key: Option<&'a Key>) -> Option<(&'a str, Api)> {
    let listed = router.models(key, Default::default()).into_keys();
    let mut first_paid_call = None;
    // A Mock that lists no model answers to any name.
    for model in listed.take(MAX_SAMPLE_MODELS).chain(["mock"]) {
        for api in [Api::ChatCompletions, Api::Messages] {
            let mut query = Query::new(api, Some(model));
            query.key = key;
            let Ok(resolution) = router.resolve(&query) else {
                continue;
            };
            let steps = resolution.explain(api).steps;
            let mut targets = steps.into_iter().flat_map(|(_, targets)| targets);
            let Some(target) = targets.find(|target| target.skipped.is_none()) else {
                continue;
            };
            let is_mock = target.url.is_none();
            if is_mock {
                return Some((model, api));
            }
            if target.credential != "caller's" && model != "mock" {
                first_paid_call.get_or_insert((model, api));
            }
        }
    }
    first_paid_call
}

/// Quotes text as one word for a POSIX shell.
pub fn quoted(text: &str) -> String {
    let plain = !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_./:".contains(&byte));
    if plain {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
