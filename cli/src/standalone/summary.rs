//! Tells the user what is served, what is wrong with the rest, and how to try it.

use std::collections::HashSet;

use penstock_compiler::{Compiled, Verdict};
use penstock_crds::Kind;
use penstock_engine::Api;
use penstock_engine::router::{Query, Router};
use serde_json::json;

use super::data::DataDir;
use crate::manifests::{Group, Manifests};
use crate::process::say;

#[derive(PartialEq)]
pub struct Summary {
    headline: String,
    lines: Vec<String>,
    invitation: Option<String>,
}

impl Summary {
    pub fn new(
        manifests: &Manifests,
        group: &Group,
        compiled: &Compiled,
        data: &DataDir,
        origin: String,
        errors: Vec<String>,
    ) -> Self {
        let token_path = |secret: &str| data.token_path(secret).display().to_string();
        let mut lines = Vec::new();
        let mut faults = Vec::new();
        for (id, verdict) in compiled
            .verdicts
            .iter()
            .filter(|(id, _)| !(group.implied && id.kind == Kind::Gateway))
        {
            let place = manifests.locate(&group.namespace, id);
            let issued = compiled
                .issues
                .iter()
                .find(|issue| id.kind == Kind::GatewayKey && issue.key == *id);
            faults.extend(
                verdict
                    .warnings()
                    .iter()
                    .map(|warning| format!("warning     {place}: {warning}")),
            );
            match (verdict, issued) {
                (Verdict::Serving { .. }, Some(issue)) => lines.push(format!(
                    "serving     {id}, its token in {}",
                    token_path(&issue.secret)
                )),
                (Verdict::Serving { .. }, None) => lines.push(format!("serving     {id}")),
                (Verdict::Held { message, .. } | Verdict::Pending { message }, _) => {
                    lines.push(format!("held        {id}: {message}"))
                }
                (Verdict::Idle { message, .. }, _) => {
                    lines.push(format!("idle        {id}: {message}"))
                }
                (
                    Verdict::Stalled {
                        problems,
                        last_good,
                    },
                    _,
                ) => {
                    let state = if *last_good {
                        "last good "
                    } else {
                        "not served"
                    };
                    faults.extend(
                        problems
                            .iter()
                            .map(|problem| format!("{state}  {place}: {problem}")),
                    );
                }
            }
        }
        faults.extend(
            manifests
                .errors
                .iter()
                .chain(&errors)
                .map(|error| format!("error       {error}")),
        );
        lines.append(&mut faults);

        let snapshot = compiled.state.snapshot();
        let key_required = snapshot.routing.policy.key_required;
        let issued = snapshot
            .keys
            .iter()
            .filter(|key| key_required && !key.suspended)
            .find_map(|key| {
                Some((
                    key,
                    compiled
                        .issues
                        .iter()
                        .find(|issue| issue.key.name == key.name)?,
                ))
            });
        let authorization = match issued {
            Some((_, issue)) => format!(
                " -H \"Authorization: Bearer $(cat {})\"",
                quoted(&token_path(&issue.secret))
            ),
            None if key_required => " -H \"Authorization: Bearer $PENSTOCK_KEY\"".to_owned(),
            None => String::new(),
        };
        let router = Router::new(&snapshot.routing, &compiled.credentials);
        let invitation = match sample_call(&router, issued.map(|(key, _)| key)) {
            Some((path, body)) => format!(
                "curl {origin}/v1{path}{authorization} -H 'Content-Type: application/json' -d {}",
                quoted(&body)
            ),
            None => format!("curl {origin}/v1/models{authorization}"),
        };
        let access = match (key_required, snapshot.keys.is_empty()) {
            (false, _) => "no key needed",
            (true, false) => "with a key",
            (true, true) => "but every call needs a key; add a GatewayKey",
        };
        let headline = format!(
            "Serving Gateway {} at {origin}/v1, {access}",
            group.gateway.name()
        );
        Self {
            headline,
            lines,
            invitation: (!key_required || !snapshot.keys.is_empty()).then_some(invitation),
        }
    }

    /// Prints everything at first, and later what has changed.
    pub fn print(&self, last: Option<&Self>) {
        let Some(last) = last else {
            say(format_args!("{}\n", self.headline));
            for line in &self.lines {
                say(format_args!("  {line}"));
            }
            return;
        };
        let before: HashSet<_> = last.lines.iter().collect();
        let after: HashSet<_> = self.lines.iter().collect();
        let serving = after
            .iter()
            .filter(|line| line.starts_with("serving"))
            .count();
        say(format_args!(
            "Reloaded: {serving} serving, {} other notes",
            after.len() - serving
        ));
        if self.headline != last.headline {
            say(&self.headline);
        }
        for line in self.lines.iter().filter(|line| !before.contains(line)) {
            say(format_args!("  {line}"));
        }
    }

    pub fn print_invitation(&self) {
        if let Some(curl) = &self.invitation {
            say(format_args!("\nTry it:\n  {curl}\n"));
        }
    }
}

/// Returns the path and body of a call that needs nothing but the gateway's key; to a mock if there
/// is one, as that is free.
fn sample_call(
    router: &Router,
    key: Option<&penstock_snapshot::Key>,
) -> Option<(&'static str, String)> {
    let models = router
        .models(key, Default::default())
        .into_keys()
        .take(200)
        .chain(["mock"]);
    let calls = models
        .flat_map(|model| [(model, Api::ChatCompletions), (model, Api::Messages)])
        .filter_map(|(model, api)| {
            let mut query = Query::new(api, Some(model));
            query.key = key;
            let steps = router.resolve(&query).ok()?.explain(api).steps;
            let first = steps
                .into_iter()
                .flat_map(|(_, targets)| targets)
                .find(|target| target.skipped.is_none())?;
            let is_mock = first.url.is_none();
            (is_mock || (first.credential != "caller's" && model != "mock"))
                .then_some((!is_mock, model, api))
        });
    let (_, model, api) = calls.min_by_key(|(costs, ..)| *costs)?;
    let mut body = json!({"model": model, "messages": [{"role": "user", "content": "Hello"}]});
    if api == Api::Messages {
        body["max_tokens"] = 100.into();
    }
    Some((api.path(), body.to_string()))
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
