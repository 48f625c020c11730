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
    let mut names = groups.names.clone();
    // A name that only a wildcard takes needs a Route of its own, if it has fallbacks of its own.
    let known: HashSet<_> = groups.names.iter().map(|(name, _)| name.as_str()).collect();
    let others = fallbacks
        .names
        .iter()
        .filter(|(name, _)| !known.contains(name) && !name.contains('*'));
    names.extend(others.map(|(name, list)| ((*name).to_owned(), list.clone())));
    output
        .names(Kind::Route)
        .reserve(names.iter().map(|(name, _)| name.as_str()));

    let (mut routes, mut positions) = (Vec::<Route<'a>>::new(), HashMap::<_, usize>::new());
    for (name, origin) in names {
        let (pool, group) = (
            groups.pool(&name, output)?,
            groups.unaliased(&name).to_owned(),
        );
        if pool.is_empty() && group != name {
            origin.leave_out("stands for no imported model");
        }
        for (endpoint, own) in pool.iter() {
            let seen = HashSet::from([group.clone()]);
            let mut chain = Chain {
                groups: &mut groups,
                fallbacks,
                endpoint,
                steps: own.clone(),
                seen,
            };
            chain.follow(&name, 0, output)?;
            let mut steps = chain.steps;
            if steps.len() > MAX_STEPS {
                origin.remark(
                    "has more than 16 steps with its fallbacks, and the rest are never tried",
                );
                steps.truncate(MAX_STEPS);
            }
            // An alias joins its group's Route, unless their fallbacks differ.
            match positions
                .get(&(group.clone(), *endpoint))
                .filter(|at| routes[**at].steps == steps)
            {
                Some(at) => routes[*at].models.push(name.clone()),
                None => {
                    positions.insert((name.clone(), *endpoint), routes.len());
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
    routes.into_iter().for_each(|route| add(route, output));
    Ok(())
}

fn add(
    Route {
        models,
        endpoint,
        steps,
        origin,
    }: Route<'_>,
    output: &mut Output,
) {
    let is_for_several = endpoint != "Chat" && models[0].contains('*');
    let name = if is_for_several {
        format!("{}-{endpoint}", models[0])
    } else {
        models[0].clone()
    };
    let mut spec = json!({"endpoint": (endpoint != "Chat").then_some(endpoint), "models": models});
    match &steps[..] {
        [only] => {
            (spec["strategy"], spec["targets"]) =
                (only["strategy"].clone(), only["targets"].clone())
        }
        _ if steps.iter().all(|step| step["strategy"].is_null()) => {
            spec["targets"] = steps
                .iter()
                .map(|step| step["targets"][0].clone())
                .collect();
        }
        _ => spec["steps"] = steps.into(),
    }
    let name = output.names(Kind::Route).give(&name);
    output.add(Kind::Route, &name, spec, &origin);
}

struct Chain<'a, 'b> {
    groups: &'b mut Groups<'a>,
    fallbacks: &'b Fallbacks<'a>,
    endpoint: &'static str,
    steps: Vec<Value>,
    seen: HashSet<String>,
}

impl Chain<'_, '_> {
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
                    item.remark("is skipped for the kinds of call that it does not take")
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
