//! GatewayKeys. The console keeps only a token's hash, so the token is shown once.

use std::collections::{BTreeMap, BTreeSet};

use jiff::{SignedDuration, Timestamp};
use penstock_compiler::new_token;
use penstock_crds::{Condition, Kind, Status};
use penstock_snapshot::{
    DEFAULT_NAME, Key, Limit, Limits, Permission, Role, TOKEN_PREFIX, TokenHash, Usd,
};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use crate::input::{line, slug};
use crate::{Actor, Capability, Error, Inventory, Item, Plan, ResourceStatus, Result};

const NAME: &str = "penstock.dev/name";
const DESCRIPTION: &str = "penstock.dev/description";
const PREFIX: &str = "penstock.dev/token-prefix";
const CREATOR: &str = "penstock.dev/created-by";
const SEEN_BY: &str = "penstock.dev/seen-by";
const CREATED: &str = "penstock.dev/created-at";
/// The most keys of an organisation other than the Gateway's own.
const MAX_TENANT_KEYS: usize = 1000;
const MAX_RETIRED_TOKENS: usize = 8;
const LONGEST_OVERLAP_HOURS: f64 = 720.0;

/// What it leaves out is as the caller's own key has it.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// The resource's name. Default: a random one.
    pub id: Option<String>,
    /// For people.
    pub name: Option<String>,
    pub description: Option<String>,
    /// A token of your own. Default: a random one.
    pub token: Option<String>,
    /// Default: developer, or the caller's if that is lower.
    pub role: Option<String>,
    #[serde(default)]
    pub permissions: Vec<String>,
    pub scopes: Option<Vec<String>>,
    /// The Project that it is locked to; `default` is no lock, unless it is declared. Also read as
    /// `workspace_id`, `project_id` or `app_id`.
    #[serde(alias = "workspace_id", alias = "project_id", alias = "app_id")]
    pub project: Option<String>,
    /// Ignored: a key is of the caller's organisation.
    pub org_id: Option<String>,
    pub environment: Option<String>,
    pub expires_at: Option<String>,
    /// As in a GatewayKey.
    #[serde(default)]
    #[schema(value_type = Object)]
    pub limits: Map<String, Value>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// A token of your own. Default: a random one.
    pub token: Option<String>,
    /// How long the old token goes on working, up to 720. Default: not at all.
    pub overlap_hours: Option<f64>,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct KeyView {
    pub id: String,
    pub name: String,
    pub description: String,
    pub org_id: String,
    /// The Project that it is locked to.
    pub project: Option<String>,
    /// The same, or `default`.
    pub workspace_id: String,
    pub role: String,
    /// With those of its role.
    pub permissions: Vec<&'static str>,
    pub scopes: Vec<String>,
    pub environment: Option<String>,
    /// How the token starts, for one that the console made.
    pub key_prefix: Option<String>,
    pub created_at: Option<String>,
    pub created_by: Option<String>,
    /// The people who made or rotated it, themselves or through a key.
    pub seen_by: Vec<String>,
    pub expires_at: Option<String>,
    /// `active`, `suspended`, `expired`, `revoked` or `pending`.
    pub status: &'static str,
    #[serde(flatten)]
    pub resource_status: ResourceStatus,
}

/// Returns the keys that the actor manages.
pub fn list(inventory: &Inventory, actor: &Actor) -> Result<Vec<KeyView>> {
    actor.require(Capability::Keys)?;
    let snapshot = inventory.state.snapshot();
    let served: BTreeMap<_, _> = snapshot
        .keys
        .iter()
        .map(|key| (key.name.as_str(), key))
        .collect();
    // Of a key from another namespace, only what is served is known.
    let guests: Vec<_> = snapshot
        .keys
        .iter()
        .filter_map(|key| guest(inventory, key))
        .collect();
    let mut items: Vec<_> = inventory
        .of_kind(Kind::GatewayKey)
        .filter(|item| item.resource.guest_from().is_none())
        .collect();
    items.extend(&guests);
    items.retain(|item| is_managed_by(inventory, item, actor));
    Ok(items
        .into_iter()
        .map(|item| view(item, served.get(item.resource.name()).copied(), actor))
        .collect())
}

/// Stands in for the resource of a served key, if that is in another namespace.
fn guest(inventory: &Inventory, key: &Key) -> Option<Item> {
    let origin = Some(format!("the namespace {}", key.namespace()?));
    let mut resource =
        inventory.new_resource(Kind::GatewayKey, json!({}), json!({"project": key.project}));
    resource.id.name = key.name.clone();
    let ready = Condition {
        type_: "Ready".into(),
        status: "True".into(),
        reason: "Serving".into(),
        message: String::new(),
        observed_generation: 0,
        last_transition_time: String::new(),
    };
    let status = Status {
        conditions: vec![ready],
        ..Status::default()
    };
    Some(Item {
        resource: resource.into(),
        status,
        origin,
    })
}

fn is_managed_by(inventory: &Inventory, item: &Item, actor: &Actor) -> bool {
    inventory.org_of(item) == actor.org && actor.manages_keys_of(item.text("project"))
}

fn view(item: &Item, served: Option<&Key>, actor: &Actor) -> KeyView {
    let id = item.resource.name();
    let note = |name| item.annotation(name).map(str::to_owned);
    let unserved = Key {
        role: item.text("role").and_then(Role::named).unwrap_or_default(),
        ..Key::default()
    };
    let key = served.unwrap_or(&unserved);
    KeyView {
        id: id.into(),
        name: note(NAME).unwrap_or(id.into()),
        description: note(DESCRIPTION).unwrap_or_default(),
        org_id: actor.org.clone(),
        project: item.text("project").map(str::to_owned),
        workspace_id: item.text("project").unwrap_or(DEFAULT_NAME).into(),
        role: key.role.name().to_lowercase(),
        permissions: Permission::ALL
            .into_iter()
            .filter(|permission| key.may(*permission))
            .map(Permission::name)
            .collect(),
        scopes: match &key.scopes {
            Some(scopes) => scopes.list(),
            None => serde_json::from_value(item.resource.written["scopes"].clone())
                .unwrap_or(vec!["*".into()]),
        },
        environment: key.environment.clone(),
        key_prefix: note(PREFIX),
        created_at: note(CREATED)
            .or(Some(item.resource.created.clone()).filter(|time| !time.is_empty())),
        created_by: note(CREATOR),
        seen_by: seen_by(Some(item)).map(str::to_owned).collect(),
        expires_at: key.expires.map(time),
        status: match key {
            _ if served.is_none() => "pending",
            Key {
                suspended: true, ..
            } => "suspended",
            Key { revoked: true, .. } => "revoked",
            Key {
                expires: Some(at), ..
            } if *at <= Timestamp::now().as_millisecond() => "expired",
            _ => "active",
        },
        resource_status: item.status_for(actor),
    }
}

/// Returns the key of a plan, as the newest inventory has it or else as it was written.
pub fn written(plan: &Plan, inventory: Option<&Inventory>, actor: &Actor) -> Result<KeyView> {
    let listed = inventory.and_then(|inventory| {
        list(inventory, actor)
            .ok()?
            .into_iter()
            .find(|key| key.id == plan.target)
    });
    let resource = plan
        .writes
        .first()
        .ok_or(Error::Missing("key"))?
        .clone()
        .into();
    Ok(listed.unwrap_or_else(|| {
        view(
            &Item {
                resource,
                status: Default::default(),
                origin: None,
            },
            None,
            actor,
        )
    }))
}

/// Plans a new key, and returns its token with the plan.
pub fn create(inventory: &Inventory, actor: &Actor, new: &NewKey) -> Result<(Plan, SecretString)> {
    actor.require(Capability::Keys)?;
    // A key passes its own restrictions on to the keys that it makes.
    let own_key = actor.key();
    let id = new_id(inventory, actor, new)?;
    let role = new_role(actor, new)?;

    // A locked key that asks for no project, or for the default one, gets its own.
    let lock = actor.locked_key().and_then(|key| key.project.as_deref());
    let project = match line("project", new.project.as_deref(), 253)? {
        Some(name) if name != DEFAULT_NAME => Some(name),
        asked => lock.or(asked),
    };
    let environment = new_environment(inventory, actor, new)?;
    let NewToken { token, prefix } = choose_token(inventory, actor, new.token.as_deref())?;
    let project = locked_to(inventory, actor, project)?;

    let own_scopes = own_key.and_then(|key| key.scopes.as_ref());
    let scopes = match &new.scopes {
        Some(scopes) if !scopes.is_empty() => Some(scopes.clone()),
        Some(_) | None => own_scopes.map(|scopes| scopes.list()),
    };
    let expires_at = line("expires_at", new.expires_at.as_deref(), 64)?.map(str::to_owned);
    let own_expiry = own_key.and_then(|key| key.expires);
    let mut limits = limits_as_written(&actor.limits());
    limits.extend(new.limits.clone());

    let spec = json!({
        "tokenSha256": hash(&token),
        "org": actor.org,
        "project": project,
        "role": role.name(),
        "permissions": (!new.permissions.is_empty()).then_some(&new.permissions),
        "scopes": scopes,
        "route": own_key.and_then(|key| key.route.as_ref()),
        "environment": environment,
        "expiresAt": expires_at.or(own_expiry.map(time)),
        "limits": (!limits.is_empty()).then_some(limits),
    });
    let annotations = json!({
        NAME: line("name", new.name.as_deref(), 100)?,
        DESCRIPTION: line("description", new.description.as_deref(), 500)?,
        PREFIX: prefix,
        CREATOR: actor.name,
        SEEN_BY: token_viewers(inventory, actor, None),
        CREATED: format!("{:.0}", Timestamp::now()),
    });
    let metadata = json!({"name": id, "annotations": annotations});
    let resource = inventory.new_resource(Kind::GatewayKey, metadata, spec);
    Ok((Plan::write("key.create", resource), token))
}

/// Returns the name of a new key, if that is free and the organisation has room for it.
fn new_id(inventory: &Inventory, actor: &Actor, new: &NewKey) -> Result<String> {
    let id = match line("id", new.id.as_deref(), 253)? {
        Some(id) => actor.qualify(slug("id", id)?),
        None => actor.qualify(&format!("gk-{}", hex::encode(random::<6>()?))),
    };
    if inventory.find(Kind::GatewayKey, &id).is_some() {
        return Err(Error::Conflict(format!(
            "there is a key {id}; choose another id"
        )));
    }
    let keys = inventory.of_kind(Kind::GatewayKey);
    let of_org = keys.filter(|key| inventory.org_of(key) == actor.org);
    if !actor.is_own_org() && of_org.count() >= MAX_TENANT_KEYS {
        return Err(Error::Conflict(format!(
            "an organisation has at most {MAX_TENANT_KEYS} keys; revoke some first"
        )));
    }
    Ok(id)
}

fn new_role(actor: &Actor, new: &NewKey) -> Result<Role> {
    let Some(name) = line("role", new.role.as_deref(), 20)? else {
        return Ok(actor.role().min(Role::Developer));
    };
    let why = "must be owner, admin, manager, developer, member or viewer";
    Role::named(name).ok_or(Error::invalid("role", why))
}

/// Returns a new key's environment. One that has limits is not for other organisations, since those
/// limits are shared by all who name it.
fn new_environment<'a>(
    inventory: &Inventory,
    actor: &'a Actor,
    new: &'a NewKey,
) -> Result<Option<&'a str>> {
    let own = actor.key().and_then(|key| key.environment.as_deref());
    let Some(asked) = line("environment", new.environment.as_deref(), 63)? else {
        return Ok(own);
    };
    let limits = inventory.state.snapshot().routing.policy.limits;
    if !actor.is_own_org() && Some(asked) != own && limits.environments.contains_key(asked) {
        let why = "is kept for the gateway's own organisation; choose another name";
        return Err(Error::invalid("environment", why));
    }
    Ok(Some(asked))
}

fn seen_by(key: Option<&Item>) -> impl Iterator<Item = &str> {
    key.and_then(|key| key.annotation(SEEN_BY))
        .unwrap_or_default()
        .split_whitespace()
}

/// Returns who may know a token that this actor is shown, or one of an earlier version of its key.
fn token_viewers(inventory: &Inventory, actor: &Actor, earlier: Option<&Item>) -> String {
    let person = Some(actor.name.as_str()).filter(|name| name.contains('@'));
    let own_key = actor
        .key()
        .and_then(|key| inventory.find(Kind::GatewayKey, &key.name));
    let through_key = seen_by(own_key);
    let all: BTreeSet<_> = person
        .into_iter()
        .chain(through_key)
        .chain(seen_by(earlier))
        .collect();
    Vec::from_iter(all).join(" ")
}

/// Returns the project to lock a key to. No key can be locked to the project that needs no
/// declaring.
fn locked_to<'a>(
    inventory: &Inventory,
    actor: &Actor,
    project: Option<&'a str>,
) -> Result<Option<&'a str>> {
    let is_declared = |name: &str| {
        actor.role_in(name).is_some()
            && inventory
                .find(Kind::Project, name)
                .is_some_and(|item| inventory.org_of(item) == actor.org)
    };
    match project {
        Some(name) if is_declared(name) => Ok(Some(name)),
        Some(name) if name != DEFAULT_NAME => Err(Error::invalid(
            "project",
            "is none of yours; name one that is",
        )),
        _ => Ok(None),
    }
}

/// Plans a new token for a key, and returns that token with the plan.
pub fn rotate(
    inventory: &Inventory,
    actor: &Actor,
    id: &str,
    rotation: &Rotation,
) -> Result<(Plan, SecretString)> {
    let item = manageable_key(inventory, actor, id)?;
    let hours = rotation.overlap_hours.unwrap_or(0.0);
    if !(0.0..=LONGEST_OVERLAP_HOURS).contains(&hours) {
        return Err(Error::invalid("overlap_hours", "must be from 0 to 720"));
    }
    let Some(old_hash) = item.text("tokenSha256") else {
        return Err(Error::NotOurs {
            resource: format!("the token of {}", item.resource.id),
            origin: item.origin_for(actor).unwrap_or("a Secret".into()),
        });
    };
    let NewToken { token, prefix } = choose_token(inventory, actor, rotation.token.as_deref())?;

    let mut spec = Value::clone(&item.resource.written);
    let overlap = SignedDuration::from_secs_f64(hours * 3600.0);
    spec["tokenSha256"] = hash(&token).into();
    spec["retiredTokens"] = retired_tokens(old_hash, &spec["retiredTokens"], overlap).into();

    let mut resource = item.with_spec(spec);
    let annotations = resource
        .labels_and_annotations
        .entry("annotations")
        .or_insert(json!({}));
    annotations[PREFIX] = prefix.unwrap_or_default().into();
    // Without an overlap, what anyone saw before is worthless.
    let still_working = (hours > 0.0).then_some(item);
    annotations[SEEN_BY] = token_viewers(inventory, actor, still_working).into();
    Ok((Plan::write("key.rotate", resource), token))
}

/// Returns the `retiredTokens` after a rotation. No earlier token outlives this overlap, so a
/// rotation without one ends them all.
fn retired_tokens(old_hash: &str, earlier: &Value, overlap: SignedDuration) -> Vec<Value> {
    let now = Timestamp::now();
    let overlap_end = now + overlap;
    let mut tokens = vec![(old_hash, overlap_end)];
    for token in earlier.as_array().into_iter().flatten() {
        if let Some(hash) = token["sha256"].as_str()
            && let Some(Ok(until)) = token["until"].as_str().map(str::parse)
        {
            tokens.push((hash, overlap_end.min(until)));
        }
    }
    tokens
        .into_iter()
        .filter(|(_, until)| *until > now)
        .take(MAX_RETIRED_TOKENS)
        .map(|(hash, until)| json!({"sha256": hash, "until": time(until.as_millisecond())}))
        .collect()
}

/// Plans to delete a key. Its requests stay in the log.
pub fn revoke(inventory: &Inventory, actor: &Actor, id: &str) -> Result<Plan> {
    Ok(Plan::delete(
        "key.revoke",
        &manageable_key(inventory, actor, id)?.resource.id,
    ))
}

/// Returns a key that the actor manages, and whose role is not above the actor's.
fn manageable_key<'a>(inventory: &'a Inventory, actor: &Actor, id: &str) -> Result<&'a Item> {
    let listed = list(inventory, actor)?
        .into_iter()
        .find(|key| key.id == id)
        .ok_or(Error::Missing("key"))?;
    let Some(item) = inventory.find(Kind::GatewayKey, id) else {
        return Err(Error::NotOurs {
            resource: format!("GatewayKey/{id}"),
            origin: listed.resource_status.source.unwrap_or_default(),
        });
    };
    if Role::named(&listed.role) > Some(actor.role()) {
        return Err(Error::denied("this key has a role above your own"));
    }
    Ok(item)
}

struct NewToken {
    token: SecretString,
    /// As much of its start as may be shown. Of a token that the caller chose, that is nothing.
    prefix: Option<String>,
}

/// Checks the token that the caller chose, or else makes a random one.
fn choose_token(inventory: &Inventory, actor: &Actor, own: Option<&str>) -> Result<NewToken> {
    let Some(token) = own.filter(|token| !token.is_empty()) else {
        let token = new_token(random()?);
        let prefix = token
            .expose_secret()
            .get(..TOKEN_PREFIX.len() + 6)
            .map(str::to_owned);
        return Ok(NewToken { token, prefix });
    };
    // Or a stranger could claim a placeholder that others' clients send, and be handed their
    // requests.
    let shortest = if actor.is_own_org() { 16 } else { 32 };
    if !(shortest..=512).contains(&token.len())
        || !token.bytes().all(|byte| byte.is_ascii_graphic())
    {
        return Err(Error::invalid(
            "token",
            format_args!("must have {shortest} to 512 ASCII characters and no space"),
        ));
    }
    let hash = TokenHash::of(token.as_bytes());
    let is_served = inventory
        .state
        .snapshot()
        .keys
        .iter()
        .any(|key| key.hash == hash || key.other_tokens.iter().any(|other| other.hash == hash));
    if is_served
        || inventory
            .of_kind(Kind::GatewayKey)
            .any(|item| item.text("tokenSha256").and_then(|text| text.parse().ok()) == Some(hash))
    {
        return Err(Error::Conflict(
            "this token is in use; choose another, or leave it out".into(),
        ));
    }
    Ok(NewToken {
        token: token.into(),
        prefix: None,
    })
}

fn hash(token: &SecretString) -> String {
    TokenHash::of(token.expose_secret().as_bytes()).to_string()
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|error| Error::Unavailable(error.to_string()))
}

fn time(milliseconds: i64) -> String {
    Timestamp::from_millisecond(milliseconds)
        .unwrap_or_default()
        .to_string()
}

fn limits_as_written(limits: &Limits) -> Map<String, Value> {
    let value = |limit: &Limit, amount: u64| {
        if limit.counts_usd() {
            Usd(amount).to_string().into()
        } else {
            amount.into()
        }
    };
    limits
        .amounts
        .iter()
        .map(|(limit, amount)| (limit.name().to_owned(), value(limit, *amount)))
        .collect()
}
