//! The Routes and Functions that a caller may see.

use penstock_snapshot::{DEFAULT_NAME, Step};

use crate::caller::Caller;

/// A Route or a Function: the targets that a name stands for.
pub struct Pool<'a> {
    /// What records call it.
    pub id: String,
    pub name: &'a str,
    pub kind: &'static str,
    pub project: Option<&'a str>,
    /// The models that callers name to reach it.
    pub models: Vec<String>,
    pub steps: &'a [Step],
}

/// Lists the pools of the caller's own projects. The Gateway's own organisation also sees those
/// that are for every project.
pub fn visible(caller: &Caller) -> Vec<Pool<'_>> {
    let routing = caller.routing();
    let routes = routing.routes.iter().map(|(name, route)| Pool {
        id: name.clone(),
        name,
        kind: "Route",
        project: route.project.as_deref(),
        models: route.models.iter().map(ToString::to_string).collect(),
        steps: &route.steps,
    });
    let functions = routing.functions.iter().map(|(name, function)| Pool {
        id: format!("function::{name}"),
        name,
        kind: "Function",
        project: function.project.as_deref(),
        models: vec![name.clone()],
        steps: &function.steps,
    });
    let is_own = |name: &str| {
        let org = routing
            .projects
            .get(name)
            .map(|project| project.org.as_deref().unwrap_or(DEFAULT_NAME));
        org == Some(&caller.org) && (!caller.is_confined || caller.project == name)
    };
    routes
        .chain(functions)
        .filter(|pool| pool.project.map_or(caller.is_own_org(), is_own))
        .collect()
}
