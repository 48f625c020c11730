//! Projects. They are part of the configuration, so the release gate holds changes to them.

use penstock_compiler::Resource;
use penstock_crds::Kind;
use penstock_snapshot::{DEFAULT_NAME, Role};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use crate::actor::exceeded_limit;
use crate::input::{line, slug};
use crate::inventory::without_nulls;
use crate::{Actor, Capability, Error, Inventory, Item, Plan, ResourceStatus, Result};

/// For an organisation other than the Gateway's own, unless the Gateway says otherwise.
const DEFAULT_TENANT_QUOTA: u32 = 100;

/// In a change, a field that is left out stays as it is, and an empty one is removed.
#[derive(Clone, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ProjectFields {
    /// The resource's name, which cannot change. Default: made from the name.
    pub slug: Option<String>,
    pub name: Option<String>,
    pub description: Option<String>,
    pub color: Option<String>,
    pub icon: Option<String>,
    /// As in a Project. Only for the organisation's Admins.
    #[schema(value_type = Option<Object>)]
    pub limits: Option<Map<String, Value>>,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct ProjectView {
    /// For `x-penstock-project-id`.
    pub id: String,
    pub name: String,
    pub description: String,
    pub color: String,
    pub icon: String,
    #[schema(value_type = Object)]
    pub limits: Map<String, Value>,
    /// The caller's: `owner`, `admin` or `member`.
    pub role: String,
    #[serde(flatten)]
    pub resource_status: ResourceStatus,
}

fn of_org<'a>(inventory: &'a Inventory, actor: &'a Actor) -> impl Iterator<Item = &'a Item> {
    inventory
        .of_kind(Kind::Project)
        .filter(|item| inventory.org_of(item) == actor.org)
}

/// Returns the declared projects that the actor can see.
pub fn list(inventory: &Inventory, actor: &Actor) -> Vec<ProjectView> {
    let view = |item: &Item| {
        let id = item.resource.name();
        let text = |field| item.text(field).unwrap_or_default().to_owned();
        Some(ProjectView {
            role: actor.role_in(id)?.name().to_lowercase(),
            id: id.into(),
            name: item.text("displayName").unwrap_or(id).into(),
            description: text("description"),
            color: text("color"),
            icon: text("icon"),
            limits: item.resource.written["limits"]
                .as_object()
                .cloned()
                .unwrap_or_default(),
            resource_status: item.status_for(actor),
        })
    };
    of_org(inventory, actor).filter_map(view).collect()
}

pub fn get(inventory: &Inventory, actor: &Actor, id: &str) -> Result<ProjectView> {
    list(inventory, actor)
        .into_iter()
        .find(|project| project.id == id)
        .ok_or(Error::Missing("project"))
}

/// Returns a project in which the actor has at least this role, with the role that it has.
pub fn require_role<'a>(
    inventory: &'a Inventory,
    actor: &Actor,
    id: &str,
    least: Role,
) -> Result<(&'a Item, Role)> {
    let item = inventory
        .find(Kind::Project, id)
        .filter(|item| inventory.org_of(item) == actor.org)
        .ok_or(Error::Missing("project"))?;
    let role = actor.role_in(id).ok_or(Error::Missing("project"))?;
    if role < least {
        let needed = least.name().to_lowercase();
        return Err(Error::denied(format!("this needs the project's {needed}")));
    }
    Ok((item, role))
}

/// Returns how many projects the actor's organisation has, and may have.
pub fn quota(inventory: &Inventory, actor: &Actor) -> (usize, Option<u32>) {
    let set = inventory
        .state
        .snapshot()
        .routing
        .services
        .console
        .max_projects;
    (
        of_org(inventory, actor).count(),
        set.or((!actor.is_own_org()).then_some(DEFAULT_TENANT_QUOTA)),
    )
}

/// Returns the name that a new project would get.
pub fn id(actor: &Actor, fields: &ProjectFields) -> Result<String> {
    let words = fields
        .name
        .as_deref()
        .unwrap_or_default()
        .split(|c: char| !c.is_ascii_alphanumeric());
    let derived = words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-")
        .to_ascii_lowercase();
    Ok(actor.qualify(slug(
        "slug",
        fields
            .slug
            .as_deref()
            .filter(|text| !text.is_empty())
            .unwrap_or(&derived),
    )?))
}

pub fn create(inventory: &Inventory, actor: &Actor, fields: &ProjectFields) -> Result<Plan> {
    actor.require(Capability::Projects)?;
    let id = id(actor, fields)?;
    if id == DEFAULT_NAME || inventory.find(Kind::Project, &id).is_some() {
        return Err(Error::Conflict(format!(
            "there is a project {id}; choose another slug"
        )));
    }
    if let (used, Some(most)) = quota(inventory, actor)
        && used >= most as usize
    {
        return Err(Error::denied(format!(
            "this organisation's quota is {most} projects; delete one first"
        )));
    }
    let spec = edited_spec(
        json!({"org": (!actor.is_own_org()).then_some(&actor.org)}),
        actor,
        fields,
    )?;
    plan_within_default_limits(
        inventory,
        actor,
        fields,
        "project.create",
        inventory.new_resource(Kind::Project, json!({"name": id}), spec),
    )
}

pub fn update(
    inventory: &Inventory,
    actor: &Actor,
    id: &str,
    fields: &ProjectFields,
) -> Result<Plan> {
    let (item, _) = require_role(inventory, actor, id, Role::Admin)?;
    if fields
        .slug
        .as_ref()
        .is_some_and(|slug| actor.qualify(slug) != id && slug != id)
    {
        return Err(Error::invalid(
            "slug",
            "cannot change; make another project",
        ));
    }
    let spec = edited_spec(Value::clone(&item.resource.written), actor, fields)?;
    plan_within_default_limits(
        inventory,
        actor,
        fields,
        "project.update",
        item.with_spec(spec),
    )
}

pub fn delete(inventory: &Inventory, actor: &Actor, id: &str) -> Result<Plan> {
    let (item, _) = require_role(inventory, actor, id, Role::Owner)?;
    match inventory
        .state
        .snapshot()
        .keys
        .iter()
        .filter(|key| key.project.as_deref() == Some(id))
        .count()
    {
        0 => Ok(Plan::delete("project.delete", &item.resource.id)),
        keys => Err(Error::Conflict(format!(
            "this project has keys ({keys}); revoke them first"
        ))),
    }
}

fn edited_spec(mut spec: Value, actor: &Actor, fields: &ProjectFields) -> Result<Value> {
    let ProjectFields {
        slug: _,
        name,
        description,
        color,
        icon,
        limits,
    } = fields;
    for (field, written, text) in [
        ("name", "displayName", name),
        ("description", "description", description),
        ("color", "color", color),
        ("icon", "icon", icon),
    ] {
        if let Some(text) = text {
            spec[written] = line(field, Some(text), 500)?.into();
        }
    }
    if let Some(limits) = limits {
        // With scopes, another organisation's project spends the gateway's credentials, and its
        // limits are the terms.
        let is_own_affair = actor.may(Capability::Members) && spec["scopes"].is_null();
        actor.require(if is_own_affair {
            Capability::Members
        } else {
            Capability::Configure
        })?;
        spec["limits"] = json!(Some(limits).filter(|limits| !limits.is_empty()));
    }
    Ok(without_nulls(spec))
}

/// A project's limits replace the policy's, so only those who could change the policy may go above
/// it.
fn plan_within_default_limits(
    inventory: &Inventory,
    actor: &Actor,
    fields: &ProjectFields,
    action: &'static str,
    project: Resource,
) -> Result<Plan> {
    let plan = Plan::write(action, project);
    if fields.limits.is_some() && !actor.may(Capability::Configure) {
        let routing = plan
            .applied_to(inventory)
            .compile()
            .state
            .snapshot()
            .routing;
        let defaults = &routing.policy.limits.per_project;
        if let Some(limit) = routing
            .projects
            .get(&plan.target)
            .and_then(|project| exceeded_limit(&project.limits.or(defaults), defaults))
        {
            return Err(Error::denied(format!(
                "limits.{} is above the gateway's limit for a project",
                limit.name()
            )));
        }
    }
    Ok(plan)
}
