//! OngoingAI's `ongoingai.yaml`: two providers under path prefixes, called with the caller's own
//! credentials.

use std::collections::HashMap;

use penstock_crds::Kind;
use penstock_snapshot::DEFAULT_NAME;
use serde_json::{Value, json};

use crate::address::ProviderUrl;
use crate::names::NameAllocator;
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
    org_names: NameAllocator,
    orgs: HashMap<String, String>,
    /// The Projects' names, by organisation and workspace.
    projects: HashMap<(String, String), String>,
}

pub fn import(root: &Field<'_>, output: &mut Output) -> Result<()> {
    providers(root, output)?;
    log(&root.section("storage")?, &root.section("tracing")?, output)?;
    let auth = root.section("auth")?;
    policy(root, &auth, output)?;

    let mut tenants = Tenants::default();
    tenants.org_names.reserve([DEFAULT_NAME]);
    output.names(Kind::Project).reserve([DEFAULT_NAME]);
    for entry in auth.get("keys").items()? {
        key(&entry, &mut tenants, output)?;
    }
    let keys = output.keys.clone();
    guards::pii(
        &root.section("pii")?,
        |fields| tenants.matches(fields, &keys),
        output,
    )
}

fn providers(root: &Field<'_>, output: &mut Output) -> Result<()> {
    for (name, provider_type) in PROVIDERS {
        let provider = root.section("providers")?.section(name)?;
        let upstream = provider.get("upstream");
        let url = match upstream.text()? {
            Some(text) => Some(ProviderUrl::parse(&text).map_err(|why| upstream.error(why))?),
            None => None,
        };
        let spec = json!({
            "type": provider_type,
            "baseUrl": url.as_ref().map(ProviderUrl::versioned),
            "queryParams": url.as_ref().and_then(ProviderUrl::query),
            "routePrefix": provider.get("prefix").text()?.unwrap_or(format!("/{name}")),
        });
        output.add(Kind::Provider, name, spec, &provider);
    }
    Ok(())
}

fn policy(root: &Field<'_>, auth: &Field<'_>, output: &mut Output) -> Result<()> {
    let enabled = auth.get("enabled");
    let is_key_required = enabled.flag()?.unwrap_or(false);
    let header = auth
        .get("header")
        .text()?
        .unwrap_or("X-OngoingAI-Gateway-Key".into());
    output.gateway["policy"]["auth"] = json!({"required": is_key_required, "header": header});
    if !is_key_required {
        enabled.note_difference(
            "is not true, so the Gateway needs no key; anyone who reaches it may call it",
        );
        return Ok(());
    }

    let limits = root.section("limits")?;
    output.gateway["policy"]["limits"] = json!({
        "perKey": amounts(&limits.section("per_key")?)?,
        "perProject": amounts(&limits.section("per_workspace")?)?,
    });
    Ok(())
}

fn log(store: &Field<'_>, tracing: &Field<'_>, output: &mut Output) -> Result<()> {
    let driver = store.get("driver");
    let dsn = store.get("dsn");
    let is_postgres = driver.choice(&[("sqlite", false), ("postgres", true)])?;
    if is_postgres == Some(true) {
        let credential = match dsn.text()? {
            Some(text) => Credential::written(text, &dsn)?,
            None => Credential::Variable("ONGOINGAI_STORAGE_DSN".into()),
        };
        storage::postgres(credential, &dsn, output);
    } else if is_postgres == Some(false) {
        storage::sqlite(&driver, output);
    }
    storage::capture(&tracing.get("capture_bodies"), output)?;
    storage::body_size(&tracing.get("body_max_size"), output)
}

fn amounts(section: &Field<'_>) -> Result<Value> {
    let requests = section.get("requests_per_minute");
    let tokens = section.get("max_tokens_per_day");
    let cost = section.get("max_cost_usd_per_day");
    Ok(json!({
        "requestsPerMinute": limits::count(&requests, requests.number()?),
        "tokensPerDay": limits::count(&tokens, tokens.number()?),
        "costPerDay": limits::budget(&cost, cost.number()?),
    }))
}

/// Finds a word among these, in any case.
fn spelling_of(word: &str, known: &[&'static str]) -> Option<&'static str> {
    known
        .iter()
        .copied()
        .find(|known| known.eq_ignore_ascii_case(word))
}

fn role(field: &Field<'_>) -> Result<Option<&'static str>> {
    let Some(word) = field.text()? else {
        return Ok(None);
    };
    let role = spelling_of(&word, &ROLES);
    if role.is_none() {
        field.note_difference("is not known, so the key is a Viewer, the role that may do least");
    }
    Ok(Some(role.unwrap_or("Viewer")))
}

fn key(entry: &Field<'_>, tenants: &mut Tenants, output: &mut Output) -> Result<()> {
    let token = entry.get("token");
    let token = Credential::written(token.required()?, &token)?;
    let role = role(&entry.get("role"))?;
    let mut permissions = Vec::new();
    for item in entry.get("permissions").items()? {
        match spelling_of(&item.required()?, &PERMISSIONS) {
            Some(permission) if permissions.contains(&permission) => {
                item.leave_out("is there twice")
            }
            Some(permission) => permissions.push(permission),
            None => item.leave_out("is not a known permission"),
        }
    }

    let spec = json!({
        "project": tenants.project(entry, output)?,
        "role": role,
        "permissions": permissions,
    });
    let name = entry.get("id").text()?.unwrap_or("key".into());
    output.add_key(&name, token, spec, entry);
    Ok(())
}

impl Tenants {
    /// Rewrites a PII scope's `match` with the new names.
    ///
    /// Several organisations may have a workspace of one name, so one `match` may become several.
    fn matches(&self, fields: &Field<'_>, keys: &HashMap<String, String>) -> Result<Vec<Value>> {
        let org = fields.get("org_id").text()?;
        let workspace = fields.get("workspace_id").text()?;
        let key = fields.get("key_id").text()?;
        let new_org = org.as_ref().and_then(|org| self.orgs.get(org));
        let new_key = key.as_ref().and_then(|key| keys.get(key));
        if org.is_some() != new_org.is_some() || key.is_some() != new_key.is_some() {
            return Ok(Vec::new());
        }

        let mut projects = Vec::new();
        for ((its_org, its_workspace), project) in &self.projects {
            if workspace.as_ref() == Some(its_workspace)
                && org.as_ref().is_none_or(|org| org == its_org)
            {
                projects.push(Some(project));
            }
        }
        if workspace.is_none() {
            projects.push(None);
        }
        projects.sort();

        let provider = fields.get("provider").text()?;
        let prefix = fields.get("route_prefix").text()?;
        let for_project = |project| {
            json!({
                "org": new_org,
                "project": project,
                "key": new_key,
                "provider": provider,
                "routePrefix": prefix,
            })
        };
        Ok(projects.into_iter().map(for_project).collect())
    }

    /// Returns the Project of a key's workspace. Even the default one is declared, so that its keys
    /// can be locked to it.
    fn project(&mut self, key: &Field<'_>, output: &mut Output) -> Result<String> {
        let org = key.get("org_id").text()?.unwrap_or(DEFAULT_NAME.into());
        let workspace = key.get("workspace_id").or(key.get("team")).text()?;
        let workspace = workspace.unwrap_or(DEFAULT_NAME.into());
        if let Some(project) = self.projects.get(&(org.clone(), workspace.clone())) {
            return Ok(project.clone());
        }

        let new_org = self
            .orgs
            .entry(org.clone())
            .or_insert_with(|| self.org_names.allocate(&org));
        let other_org = Some(&*new_org).filter(|org| *org != DEFAULT_NAME);
        let wanted = match other_org {
            Some(org) => format!("{org}-{workspace}"),
            None => workspace.clone(),
        };
        let project = output.names(Kind::Project).allocate(&wanted);
        output.add(Kind::Project, &project, json!({"org": other_org}), key);
        self.projects.insert((org, workspace), project.clone());
        Ok(project)
    }
}
