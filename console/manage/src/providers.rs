//! Providers, by their commonest fields. A deployed configuration sets the rest.

use penstock_compiler::Specs;
use penstock_compiler::children::console_secret;
use penstock_crds::Kind;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::input::{line, slug};
use crate::inventory::without_nulls;
use crate::{Actor, Capability, Error, Inventory, Item, Plan, ResourceStatus, Result};

const MAX_CREDENTIAL: usize = 16 << 10;

/// In a change, a field that is left out stays as it is, and an empty one is removed.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ProviderFields {
    /// It cannot change.
    pub name: Option<String>,
    /// OpenAI, Anthropic, Ollama, Gemini, Bedrock, HTTP or Mock.
    #[serde(rename = "type")]
    pub type_: Option<String>,
    pub base_url: Option<String>,
    pub region: Option<String>,
    /// Passthrough or Managed.
    pub mode: Option<String>,
    pub models: Option<Vec<String>>,
    pub suspended: Option<bool>,
    /// Stored, and never shown again. A new address needs it again.
    pub api_key: Option<String>,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct ProviderView {
    pub name: String,
    #[serde(rename = "type")]
    pub type_: String,
    /// Empty for the vendor's own.
    pub base_url: String,
    pub region: String,
    pub mode: String,
    pub models: Vec<String>,
    pub suspended: bool,
    pub has_credential: bool,
    pub is_default: bool,
    #[serde(flatten)]
    pub resource_status: ResourceStatus,
}

pub fn list(inventory: &Inventory, actor: &Actor) -> Result<Vec<ProviderView>> {
    actor.require(Capability::Inspect)?;
    let view = |item: &Item| {
        let name = item.resource.name();
        let spec = &item.resource.written;
        let text = |field| item.text(field).unwrap_or_default().to_owned();
        ProviderView {
            name: name.into(),
            type_: text("type"),
            // One that the compiler has refused may have a password in it.
            base_url: Some(text("baseUrl"))
                .filter(|url| !url.contains(['@', '?']))
                .unwrap_or_default(),
            region: text("region"),
            mode: item.text("mode").unwrap_or("Passthrough").into(),
            models: spec["models"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|model| Some(model["name"].as_str()?.into()))
                .collect(),
            suspended: spec["suspended"] == true,
            has_credential: !spec["credentialRef"].is_null() || !spec["signIn"].is_null(),
            is_default: inventory.gateway.resource.written["policy"]["defaultProvider"] == name,
            resource_status: item.status_for(actor),
        }
    };
    Ok(inventory.of_kind(Kind::Provider).map(view).collect())
}

pub fn get(inventory: &Inventory, actor: &Actor, name: &str) -> Result<ProviderView> {
    list(inventory, actor)?
        .into_iter()
        .find(|view| view.name == name)
        .ok_or(Error::Missing("provider"))
}

pub fn create(inventory: &Inventory, actor: &Actor, fields: &ProviderFields) -> Result<Plan> {
    actor.require(Capability::Configure)?;
    let name = slug("name", fields.name.as_deref().unwrap_or_default().trim())?;
    // That is the path of the default provider.
    if name == "default" || inventory.find(Kind::Provider, name).is_some() {
        return Err(Error::Conflict(format!(
            "the name {name} is taken; choose another"
        )));
    }
    let mut plan = Plan {
        action: "provider.create",
        target: name.into(),
        ..Plan::default()
    };
    let spec = edited_spec(json!({}), fields, inventory, &mut plan)?;
    plan.writes
        .push(inventory.new_resource(Kind::Provider, json!({"name": name}), spec));
    Ok(plan)
}

pub fn update(
    inventory: &Inventory,
    actor: &Actor,
    name: &str,
    fields: &ProviderFields,
) -> Result<Plan> {
    actor.require(Capability::Configure)?;
    let item = inventory
        .find(Kind::Provider, name)
        .ok_or(Error::Missing("provider"))?;
    if fields.name.as_ref().is_some_and(|new| new != name) {
        return Err(Error::invalid(
            "name",
            "cannot change; make another provider",
        ));
    }
    let mut plan = Plan {
        action: "provider.update",
        target: name.into(),
        ..Plan::default()
    };
    let spec = edited_spec(
        Value::clone(&item.resource.written),
        fields,
        inventory,
        &mut plan,
    )?;
    plan.writes.push(item.with_spec(spec));
    Ok(plan)
}

pub fn delete(inventory: &Inventory, actor: &Actor, name: &str) -> Result<Plan> {
    actor.require(Capability::Configure)?;
    let item = inventory
        .find(Kind::Provider, name)
        .ok_or(Error::Missing("provider"))?;
    Ok(with_credential_cleanup(
        Plan::delete("provider.delete", &item.resource.id),
        inventory,
    ))
}

pub fn set_default(inventory: &Inventory, actor: &Actor, name: Option<&str>) -> Result<Plan> {
    actor.require(Capability::Configure)?;
    let name = name.filter(|name| !name.is_empty());
    if name.is_some_and(|name| inventory.find(Kind::Provider, name).is_none()) {
        return Err(Error::Missing("provider"));
    }
    if inventory.gateway.resource.spec.is_err() {
        return Err(Error::Conflict(
            "the Gateway is invalid; correct it first".into(),
        ));
    }

    let mut policy = inventory.gateway.resource.written["policy"].clone();
    policy["defaultProvider"] = name.into();
    let plan = Plan::write("provider.default", inventory.gateway_with_policy(policy));
    Ok(Plan {
        target: name.unwrap_or("none").into(),
        ..plan
    })
}

fn edited_spec(
    mut spec: Value,
    fields: &ProviderFields,
    inventory: &Inventory,
    plan: &mut Plan,
) -> Result<Value> {
    let ProviderFields {
        name: _,
        type_,
        base_url,
        region,
        mode,
        models,
        suspended,
        api_key,
    } = fields;
    for (field, written, text) in [
        ("type", "type", type_),
        ("base_url", "baseUrl", base_url),
        ("region", "region", region),
        ("mode", "mode", mode),
    ] {
        if let Some(text) = text {
            spec[written] = line(field, Some(text), 2048)?.into();
        }
    }
    if let Some(names) = models {
        // A model that stays keeps its price and its other settings.
        let old = |name: &String| {
            spec["models"]
                .as_array()?
                .iter()
                .find(|model| model["name"] == *name)
                .cloned()
        };
        let models: Vec<_> = names
            .iter()
            .map(|name| old(name).unwrap_or(json!({"name": name})))
            .collect();
        spec["models"] = json!(Some(models).filter(|models| !models.is_empty()));
    }
    if let Some(suspended) = suspended {
        spec["suspended"] = suspended.then_some(true).into();
    }
    match api_key.as_deref().map(str::trim) {
        None => {}
        Some("") => spec["credentialRef"] = Value::Null,
        Some(value) => {
            check_credential(value)?;
            let key = credential_key(&plan.target, &spec);
            let secret = console_secret(inventory.gateway.resource.name());
            spec["credentialRef"] = json!({"name": secret, "key": key});
            plan.credentials.insert(key, Some(value.into()));
        }
    }
    Ok(without_nulls(spec))
}

fn check_credential(value: &str) -> Result<()> {
    let is_one_line = value
        .bytes()
        .all(|byte| byte.is_ascii_graphic() || byte == b' ');
    if value.len() > MAX_CREDENTIAL || !is_one_line {
        return Err(Error::invalid(
            "api_key",
            "must be one line of ASCII, at most 16 KiB",
        ));
    }
    Ok(())
}

/// Returns a credential's key in the console's Secret. It is named after where the credential goes,
/// so that a rollback to an earlier address does not take it along.
fn credential_key(provider: &str, spec: &Value) -> String {
    let place = json!([
        provider,
        spec["type"],
        spec["baseUrl"],
        spec["region"],
        spec["gcpProject"]
    ]);
    let hash = hex::encode(&Sha256::digest(place.to_string())[..12]);
    format!("{provider:.63}-{hash}")
}

/// Makes a plan also remove the credentials that the console has kept for the Providers that the
/// plan deletes, if nothing will refer to them. Until then, one that an edit has replaced stays for
/// a rollback.
pub(crate) fn with_credential_cleanup(mut plan: Plan, inventory: &Inventory) -> Plan {
    let gone: Vec<_> = plan
        .deletes
        .iter()
        .filter(|id| id.kind == Kind::Provider)
        .map(|id| id.to_string())
        .collect();
    if gone.is_empty() {
        return plan;
    }
    let secret = console_secret(inventory.gateway.resource.name());
    let after = plan.applied_to(inventory).members;
    let earlier = inventory
        .state
        .history()
        .iter()
        .filter_map(|entry| inventory.state.recall(&entry.digest));
    let references = |specs: Specs| {
        gone.iter()
            .map(move |id| specs.get(id)["credentialRef"].clone())
    };
    let kept: Vec<_> = earlier
        .chain([inventory.written()])
        .flat_map(references)
        .filter(|reference| reference["name"] == secret)
        .collect();
    let is_unused = |key: &&str| {
        !after
            .iter()
            .any(|resource| resource.written.to_string().contains(key))
    };
    let unused: Vec<_> = kept
        .iter()
        .filter_map(|reference| reference["key"].as_str())
        .filter(is_unused)
        .collect();
    plan.credentials
        .extend(unused.into_iter().map(|key| (key.into(), None)));
    plan
}
