//! A Route for each name that callers send.

use std::collections::{HashMap, HashSet};

use penstock_crds::Kind;
use serde_json::{Value, json};

use super::fallbacks::Fallbacks;
use super::groups::Groups;
use crate::Result;
use crate::output::Output;
use crate::source::Field;

const MAX_STEPS: usize = 16;

struct Route<'a> {
    models: Vec<String>,
    endpoint: &'static str,
    steps: Vec<Value>,
    origin: Field<'a>,
}

pub fn import<'a>(
    mut groups: Groups<'a>,
    fallbacks: &Fallbacks<'a>,
    output: &mut Output,
) -> Result<()> {
    let names = names_to_route(&groups, fallbacks);
    output
        .names(Kind::Route)
        .reserve(names.iter().map(|(name, _)| name.as_str()));

    let mut routes: Vec<Route<'a>> = Vec::new();
    // Where each name's Route for each endpoint is in that list.
    let mut positions: HashMap<(String, &str), usize> = HashMap::new();
    for (name, origin) in names {
        let pool = groups.pool(&name, output)?;
        let group = groups.unaliased(&name).to_owned();
        if pool.is_empty() && group != name {
            origin.leave_out("stands for no imported model");
        }
        for (&endpoint, own_steps) in pool.iter() {
            let mut chain = FallbackChain {
                groups: &mut groups,
                fallbacks,
                endpoint,
                steps: own_steps.clone(),
                seen: HashSet::from([group.clone()]),
            };
            chain.follow(&name, 0, output)?;
            let mut steps = chain.steps;
            if steps.len() > MAX_STEPS {
                origin.note_difference(
                    "has more than 16 steps with its fallbacks, and the rest are never tried",
                );
                steps.truncate(MAX_STEPS);
            }

            // An alias joins its group's Route, unless their fallbacks differ.
            match positions.get(&(group.clone(), endpoint)) {
                Some(&at) if routes[at].steps == steps => routes[at].models.push(name.clone()),
                _ => {
                    positions.insert((name.clone(), endpoint), routes.len());
                    routes.push(Route {
                        models: vec![name.clone()],
                        endpoint,
                        steps,
                        origin: origin.clone(),
                    });
                }
            }
        }
    }

    groups.add_providers(output);
    for route in routes {
        add(route, output);
    }
    Ok(())
}

/// A name that only a wildcard takes needs a Route of its own, if it has fallbacks of its own.
fn names_to_route<'a>(groups: &Groups<'a>, fallbacks: &Fallbacks<'a>) -> Vec<(String, Field<'a>)> {
    let known: HashSet<_> = groups.names.iter().map(|(name, _)| name.as_str()).collect();
    let mut names = groups.names.clone();
    for (name, list) in &fallbacks.names {
        if !known.contains(name) && !name.contains('*') {
            names.push(((*name).to_owned(), list.clone()));
        }
    }
    names
}

fn add(route: Route<'_>, output: &mut Output) {
    let is_chat = route.endpoint == "Chat";
    let mut wanted_name = route.models[0].clone();
    // A wildcard has a Route for each endpoint.
    if !is_chat && wanted_name.contains('*') {
        wanted_name = format!("{wanted_name}-{}", route.endpoint);
    }

    let mut spec =
        json!({"endpoint": (!is_chat).then_some(route.endpoint), "models": route.models});
    if let [only] = &route.steps[..] {
        spec["strategy"] = only["strategy"].clone();
        spec["targets"] = only["targets"].clone();
    } else if route.steps.iter().all(|step| step["strategy"].is_null()) {
        // Steps of one target each are a plain list of fallbacks.
        spec["targets"] = route
            .steps
            .iter()
            .map(|step| step["targets"][0].clone())
            .collect();
    } else {
        spec["steps"] = route.steps.into();
    }
    let name = output.names(Kind::Route).allocate(&wanted_name);
    output.add(Kind::Route, &name, spec, &route.origin);
}

struct FallbackChain<'a, 'b> {
    groups: &'b mut Groups<'a>,
    fallbacks: &'b Fallbacks<'a>,
    endpoint: &'static str,
    steps: Vec<Value>,
    seen: HashSet<String>,
}

impl FallbackChain<'_, '_> {
    /// As in LiteLLM, a fallback's own fallbacks come before the next one in the list.
    fn follow(&mut self, name: &str, depth: u64, output: &mut Output) -> Result<()> {
        if depth >= self.fallbacks.depth {
            return Ok(());
        }
        let group = self.groups.unaliased(name).to_owned();
        let is_own =
            depth == 0 && !name.contains('*') && self.fallbacks.own(name, &group).is_some();
        for item in self.fallbacks.of(name, &group)? {
            if self.steps.len() > MAX_STEPS {
                break;
            }
            let next = if item.is_mapping() {
                item.get("model")
            } else {
                item.clone()
            }
            .required()?;
            let pool = self.groups.pool(&next, output)?;
            match pool.get(self.endpoint) {
                None if pool.is_empty() => item.leave_out("names no imported model"),
                None if is_own => {
                    item.note_difference("is skipped for the kinds of call that it does not take")
                }
                Some(steps) if self.seen.insert(self.groups.unaliased(&next).to_owned()) => {
                    self.steps.extend(steps.iter().cloned());
                    self.follow(&next, depth + 1, output)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
