//! Releases, and the history that they leave.

use std::collections::BTreeSet;
use std::sync::Arc;

use penstock_compiler::{Resource, Specs, State};
use penstock_crds::{API_VERSION, DEFAULT_GATEWAY, Kind};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use crate::diff::{self, Change};
use crate::inventory::without_nulls;
use crate::{Actor, Capability, Error, Inventory, Item, Plan, ResourceStatus, Result};

/// How many of the console's own Releases stay. History keeps what the others served.
const MAX_CONSOLE_RELEASES: usize = 200;

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRelease {
    /// Active opens the gate, and Published shuts it. Default: Active.
    pub state: Option<String>,
    /// With Published: a digest in history, or that of the resources as they are written. Default:
    /// what is served.
    pub digest: Option<String>,
    pub description: Option<String>,
    pub change_ref: Option<String>,
    /// As in a Release.
    #[schema(value_type = Option<Object>)]
    pub canary: Option<Map<String, Value>>,
}

#[derive(Serialize, ToSchema)]
pub struct Releases {
    pub gate_open: bool,
    /// Gated, or Immediate, under which Releases do nothing.
    pub release_policy: &'static str,
    /// The digest of what is served.
    pub served: String,
    /// That of the resources as they are written. It differs while changes are held.
    pub written: String,
    pub canary: Option<CanaryView>,
    /// The newest first.
    pub items: Vec<ReleaseView>,
    /// The configurations that have been served, the newest first.
    pub history: Vec<Served>,
}

#[derive(Serialize, ToSchema)]
pub struct ReleaseView {
    pub name: String,
    pub sequence: i64,
    pub state: String,
    pub digest: Option<String>,
    pub description: Option<String>,
    pub author: Option<String>,
    pub change_ref: Option<String>,
    #[serde(flatten)]
    pub resource_status: ResourceStatus,
}

#[derive(Serialize, ToSchema)]
pub struct CanaryView {
    pub release: String,
    /// The share of sessions that it has now.
    pub percent: u8,
    /// That of each step.
    pub steps: Vec<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct Served {
    pub digest: String,
    pub time: String,
    pub release: Option<String>,
    pub author: Option<String>,
    pub description: Option<String>,
}

pub fn list(inventory: &Inventory, actor: &Actor) -> Result<Releases> {
    actor.require(Capability::Inspect)?;
    let view = |item: &Item| {
        let text = |field| item.text(field).map(str::to_owned);
        ReleaseView {
            name: item.resource.name().into(),
            sequence: sequence(&item.resource),
            state: text("state").unwrap_or_default(),
            digest: text("digest"),
            description: text("description"),
            author: text("author"),
            change_ref: text("changeRef"),
            resource_status: item.status_for(actor),
        }
    };
    let canary = inventory.state.snapshot().routing.canary.map(|canary| {
        let release = canary.routing.release.unwrap_or_default();
        let steps = inventory
            .find(Kind::Release, &release)
            .and_then(|item| item.resource.written["canary"]["steps"].as_array());
        let steps = steps
            .into_iter()
            .flatten()
            .filter_map(|step| step["percent"].as_u64())
            .collect();
        CanaryView {
            release,
            percent: canary.percent,
            steps,
        }
    });
    let history = inventory.state.history().iter().rev().cloned();
    Ok(Releases {
        gate_open: inventory.gate_is_open(),
        release_policy: if inventory.is_immediate() {
            "Immediate"
        } else {
            "Gated"
        },
        served: inventory.state.specs().digest(),
        written: inventory.written().digest(),
        canary,
        items: newest_first(inventory).into_iter().map(view).collect(),
        history: history
            .map(|entry| Served {
                digest: entry.digest,
                time: entry.time,
                release: entry.release,
                author: entry.author,
                description: entry.description,
            })
            .collect(),
    })
}

fn sequence(release: &Resource) -> i64 {
    release.written["sequence"].as_i64().unwrap_or(0)
}

fn newest_first(inventory: &Inventory) -> Vec<&Item> {
    let mut all: Vec<_> = inventory.of_kind(Kind::Release).collect();
    all.sort_by_key(|item| {
        std::cmp::Reverse((
            sequence(&item.resource),
            &item.resource.created,
            item.resource.name(),
        ))
    });
    all
}

/// Returns how two configurations differ. Each side is a Release, the start of a digest, `served`
/// or `written`. Without `to` it is what is served, and without `from` what was served before that.
pub fn compare(
    inventory: &Inventory,
    actor: &Actor,
    from: Option<&str>,
    to: Option<&str>,
) -> Result<Vec<Change>> {
    actor.require(Capability::Configure)?;
    let state = &inventory.state;
    let resources = inventory.resources();
    let find = |name| match name {
        "served" => Ok(state.specs()),
        "written" => Ok(inventory.written()),
        name => recall(name, &resources, state),
    };
    let to = find(to.unwrap_or("served"))?;
    let from = from.map_or_else(|| Ok(before(&to, state).unwrap_or_default()), find)?;
    Ok(diff::between(&from, &to))
}

/// Returns what was served just before these specs last were.
pub fn before(specs: &Specs, state: &State) -> Option<Specs> {
    let digest = specs.digest();
    let newest_first = state.history().iter().rev();
    let earlier = newest_first
        .skip_while(|entry| entry.digest != digest)
        .nth(1)?;
    state.recall(&earlier.digest)
}

/// Returns the configuration that a Release pinned or left, or whose digest starts like this.
pub fn recall(name: &str, resources: &[Arc<Resource>], state: &State) -> Result<Specs> {
    let release = resources
        .iter()
        .find(|resource| resource.id.kind == Kind::Release && resource.name() == name);
    let left = state
        .history()
        .iter()
        .rfind(|entry| entry.release.as_deref() == Some(name))
        .map(|entry| entry.digest.as_str());
    let start = release
        .and_then(|release| release.written["digest"].as_str())
        .or(left)
        .unwrap_or(name)
        .trim_start_matches("sha256:");
    let digests = state.history().iter().map(|entry| entry.digest.as_str());
    let matching: BTreeSet<_> = digests
        .filter(|digest| {
            start.len() >= 6 && digest.trim_start_matches("sha256:").starts_with(start)
        })
        .collect();
    if matching.len() > 1 {
        return Err(Error::Invalid(format!(
            "several digests start with {name:.80}; give more of it"
        )));
    }
    let unknown = || {
        Error::Invalid(format!(
            "history has nothing for {name:.253}; `penstock history` lists its Releases and digests"
        ))
    };
    matching
        .first()
        .and_then(|digest| state.recall(digest))
        .ok_or_else(unknown)
}

/// Returns the manifest of a Release with these fields that outranks all the known ones.
pub fn next<'a>(
    gateway: &str,
    known: impl IntoIterator<Item = &'a Arc<Resource>>,
    fields: Value,
) -> Result<Value> {
    let highest = known
        .into_iter()
        .filter(|resource| resource.id.kind == Kind::Release)
        .map(|resource| sequence(resource))
        .max()
        .unwrap_or(0);
    let sequence = highest.checked_add(1).ok_or(Error::Conflict(
        "a Release has the highest sequence there is".into(),
    ))?;
    let other = (gateway != DEFAULT_GATEWAY).then_some(gateway);
    let mut spec =
        json!({"gatewayRef": other.map(|name| json!({"name": name})), "sequence": sequence});
    for (name, value) in fields.as_object().into_iter().flatten() {
        spec[name] = value.clone();
    }
    let name = format!(
        "{}r{sequence}",
        other.map(|name| format!("{name}-")).unwrap_or_default()
    );
    Ok(json!({
        "apiVersion": API_VERSION,
        "kind": Kind::Release.name(),
        "metadata": {"name": name},
        "spec": without_nulls(spec),
    }))
}

/// Plans the next Release, which opens or shuts the gate.
pub fn create(inventory: &Inventory, actor: &Actor, new: &NewRelease) -> Result<Plan> {
    actor.require(Capability::Configure)?;
    if inventory.is_immediate() {
        return Err(Error::Conflict(
            "the Gateway's releasePolicy is Immediate, so a Release would do nothing; set it to \
             Gated"
                .into(),
        ));
    }
    let given = |text: &Option<String>| text.clone().filter(|text| !text.trim().is_empty());
    let resources = inventory.resources();
    let state = given(&new.state).unwrap_or("Active".into()).to_lowercase();
    let (action, state, digest) = match (&*state, given(&new.digest)) {
        ("active", digest) => ("release.open", "Active", digest),
        ("published", None) => (
            "release.publish",
            "Published",
            Some(inventory.state.specs().digest()),
        ),
        ("published", Some(digest)) if digest == inventory.written().digest() => {
            ("release.publish", "Published", Some(digest))
        }
        ("published", Some(name)) => (
            "release.publish",
            "Published",
            Some(recall(&name, &resources, &inventory.state)?.digest()),
        ),
        _ => return Err(Error::invalid("state", "must be Active or Published")),
    };
    let fields = json!({
        "state": state,
        "digest": digest,
        "canary": new.canary,
        "description": given(&new.description),
        "author": actor.name,
        "changeRef": given(&new.change_ref),
    });
    let release = Resource::read(
        Kind::Release,
        &next(inventory.gateway.resource.name(), &resources, fields)?,
    );
    if inventory.get(&release.id).is_some() {
        return Err(Error::Conflict(format!(
            "{} exists with a lower sequence; rename or delete it",
            release.id
        )));
    }
    let old = newest_first(inventory)
        .into_iter()
        .filter(|item| item.origin.is_none())
        .skip(MAX_CONSOLE_RELEASES - 1);
    Ok(Plan {
        deletes: old.map(|item| item.resource.id.clone()).collect(),
        ..Plan::write(action, release)
    })
}

/// Pins an earlier configuration: that of a Release or a digest, or else the one before what is
/// served.
pub fn rollback(
    inventory: &Inventory,
    actor: &Actor,
    to: Option<&str>,
    description: Option<&str>,
) -> Result<Plan> {
    actor.require(Capability::Configure)?;
    let specs = match to.filter(|to| !to.is_empty()) {
        Some(name) => recall(name, &inventory.resources(), &inventory.state)?,
        None => before(&inventory.state.specs(), &inventory.state).ok_or(Error::Conflict(
            "history has no earlier configuration".into(),
        ))?,
    };
    let digest = specs.digest();
    let description = description
        .filter(|text| !text.is_empty())
        .map(str::to_owned);
    let description = description.or(Some(format!("Roll back to {digest:.19}")));
    let new = NewRelease {
        state: Some("Published".into()),
        digest: Some(digest),
        description,
        ..NewRelease::default()
    };
    Ok(Plan {
        action: "release.rollback",
        ..create(inventory, actor, &new)?
    })
}
