//! OngoingAI's `ongoingai.yaml`: two providers under path prefixes, called with the caller's own credentials.

use std::collections::HashMap;

use penstock_crds::Kind;
use penstock_snapshot::DEFAULT_NAME;
use serde_json::{Value, json};

use crate::address::Address;
use crate::names::Names;
use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;
use crate::{Result, guards, limits, storage};

/// Both are served even if the file names neither.
const PROVIDERS: [(&str, &str); 2] = [("openai", "OpenAI"), ("anthropic", "Anthropic")];
const ROLES: [&str; 5] = ["Owner", "Admin", "Developer", "Member", "Viewer"];
const PERMISSIONS: [&str; 3] = ["proxy:write", "analytics:read", "keys:manage"];

/// The names that organisations and workspaces have been given.
#[derive(Default)]
struct Tenants {
    org_names: Names,
    orgs: HashMap<String, String>,
    /// By organisation and workspace.
    projects: HashMap<(String, String), String>,
}

pub fn import(root: &Field<'_>, output: &mut Output) -> Result<()> {
    for (name, type_) in PROVIDERS {
        let provider = root.section("providers")?.section(name)?;
        let upstream = provider.get("upstream");
        let address = upstream
            .text()?
            .map(|url| Address::parse(&url))
            .transpose()
            .map_err(|why| upstream.error(why))?;
        let spec = json!({
            "type": type_,
            "baseUrl": address.as_ref().map(Address::versioned),
            "queryParams": address.as_ref().and_then(Address::query),
            "routePrefix": provider.get("prefix").text()?.unwrap_or(format!("/{name}")),
        });
        output.add(Kind::Provider, name, spec, &provider);
    }

    log(&root.section("storage")?, &root.section("tracing")?, output)?;

    let auth = root.section("auth")?;
    let required = auth.get("enabled").flag()?.unwrap_or(false);
    if !required {
        auth.get("enabled")
            .remark("is not true, so the Gateway needs no key; anyone who reaches it may call it");
    }
    let header = auth
        .get("header")
        .text()?
        .unwrap_or("X-OngoingAI-Gateway-Key".into());
    output.gateway["policy"]["auth"] = json!({"required": required, "header": header});
    if required {
        let all = root.section("limits")?;
        let (per_key, per_workspace) = (all.section("per_key")?, all.section("per_workspace")?);
        output.gateway["policy"]["limits"] =
            json!({"perKey": amounts(&per_key)?, "perProject": amounts(&per_workspace)?});
    }

    let mut tenants = Tenants::default();
    tenants.org_names.reserve([DEFAULT_NAME]);
    output.names(Kind::Project).reserve([DEFAULT_NAME]);
    auth.get("keys")
        .items()?
        .iter()
        .try_for_each(|entry| key(entry, &mut tenants, output))?;
    let keys = output.keys.clone();
    guards::pii(
        &root.section("pii")?,
        |fields| tenants.matches(fields, &keys),
        output,
    )
}

fn log(store: &Field<'_>, tracing: &Field<'_>, output: &mut Output) -> Result<()> {
    let (driver, dsn) = (store.get("driver"), store.get("dsn"));
    match driver.choice(&[("sqlite", false), ("postgres", true)])? {
        Some(true) => {
            let written = dsn
                .text()?
                .map(|text| Credential::written(text, &dsn))
                .transpose()?;
            storage::postgres(
                written.unwrap_or(Credential::Variable("ONGOINGAI_STORAGE_DSN".into())),
                &dsn,
                output,
            );
        }
        Some(false) => storage::sqlite(&driver, output),
        None => {}
    }
    storage::capture(&tracing.get("capture_bodies"), output)?;
    storage::body_size(&tracing.get("body_max_size"), output)
}

fn amounts(section: &Field<'_>) -> Result<Value> {
    let [requests, tokens, cost] = [
        "requests_per_minute",
        "max_tokens_per_day",
        "max_cost_usd_per_day",
    ]
    .map(|name| section.get(name));
    Ok(json!({
        "requestsPerMinute": limits::count(&requests, requests.number()?),
        "tokensPerDay": limits::count(&tokens, tokens.number()?),
        "costPerDay": limits::budget(&cost, cost.number()?),
    }))
}

fn key(entry: &Field<'_>, tenants: &mut Tenants, output: &mut Output) -> Result<()> {
    let token = Credential::written(entry.get("token").required()?, &entry.get("token"))?;
    let known = |all: &[&'static str], word: &str| {
        all.iter().copied().find(|it| it.eq_ignore_ascii_case(word))
    };
    let role = entry.get("role").text()?.map(|word| {
        known(&ROLES, &word).unwrap_or_else(|| {
            entry
                .get("role")
                .remark("is not known, so the key is a Viewer, the role that may do least");
            "Viewer"
        })
    });
    let mut permissions = Vec::new();
    for item in entry.get("permissions").items()? {
        match known(&PERMISSIONS, &item.required()?) {
            Some(permission) if permissions.contains(&permission) => {
                item.leave_out("is there twice")
            }
            Some(permission) => permissions.push(permission),
            None => item.leave_out("is not a known permission"),
        }
    }
    let spec = json!({"project": tenants.project(entry, output)?, "role": role, "permissions": permissions});
    output.add_key(
        &entry.get("id").text()?.unwrap_or("key".into()),
        token,
        spec,
        entry,
    );
    Ok(())
}

impl Tenants {
    /// A PII scope's `match` under the new names. A workspace of one name may be in several organisations.
    fn matches(&self, fields: &Field<'_>, keys: &HashMap<String, String>) -> Result<Vec<Value>> {
        let [org, workspace, key] =
            ["org_id", "workspace_id", "key_id"].map(|name| fields.get(name).text());
        let (org, workspace, key) = (org?, workspace?, key?);
        let (new_org, new_key) = (
            org.as_ref().map(|it| self.orgs.get(it)),
            key.map(|it| keys.get(&it)),
        );
        if new_org == Some(None) || new_key == Some(None) {
            return Ok(Vec::new());
        }
        let is_meant = |(its_org, its_name): &(String, String)| {
            Some(its_name) == workspace.as_ref() && org.as_ref().is_none_or(|org| org == its_org)
        };
        let mut projects: Vec<_> = self
            .projects
            .iter()
            .filter(|it| is_meant(it.0))
            .map(|it| Some(it.1))
            .collect();
        projects.extend(workspace.is_none().then_some(None));
        projects.sort();
        let (provider, prefix) = (
            fields.get("provider").text()?,
            fields.get("route_prefix").text()?,
        );
        let each = |project| json!({"org": new_org, "project": project, "key": new_key, "provider": provider, "routePrefix": prefix});
        Ok(projects.into_iter().map(each).collect())
    }

    /// The Project of a key's workspace. Even the default one is declared, so that its keys can be locked to it.
    fn project(&mut self, key: &Field<'_>, output: &mut Output) -> Result<String> {
        let org = key.get("org_id").text()?.unwrap_or(DEFAULT_NAME.into());
        let workspace = key
            .get("workspace_id")
            .or(key.get("team"))
            .text()?
            .unwrap_or(DEFAULT_NAME.into());
        let project =
            self.projects
                .entry((org, workspace))
                .or_insert_with_key(|(org, workspace)| {
                    let org = self
                        .orgs
                        .entry(org.clone())
                        .or_insert_with(|| self.org_names.give(org));
                    let org = Some(&*org).filter(|org| *org != DEFAULT_NAME);
                    let name = output
                        .names(Kind::Project)
                        .give(&org.map_or(workspace.clone(), |org| format!("{org}-{workspace}")));
                    output.add(Kind::Project, &name, json!({"org": org}), key);
                    name
                });
        Ok(project.clone())
    }
}
