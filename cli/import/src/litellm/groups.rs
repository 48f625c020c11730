//! Finds the deployments that a name stands for, and makes their Providers.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use penstock_crds::Kind;
use penstock_snapshot::ModelPattern;
use serde_json::{Value, json};

use super::deployment::{self, Deployment, ENDPOINTS};
use super::params::{Access, Params, Upstream};
use super::spread::{self, Member};
use super::variables::{Stop, Variables};
use crate::Result;
use crate::output::Output;
use crate::source::Field;

/// The steps for each endpoint that a name is served at.
pub type Pool = BTreeMap<&'static str, Vec<Value>>;

pub struct Groups<'a> {
    /// The `model_name`s and then the aliases, each with where it is first written.
    pub names: Vec<(String, Field<'a>)>,
    entries: HashMap<String, Vec<Field<'a>>>,
    wildcards: Vec<(ModelPattern, String)>,
    aliases: HashMap<String, String>,
    credentials: Vec<Field<'a>>,
    variables: &'a Variables<'a>,
    pools: HashMap<String, Rc<Pool>>,
    /// By their specs, so that deployments at one account share a Provider.
    providers: HashMap<String, Provider<'a>>,
}

struct Provider<'a> {
    name: String,
    spec: Value,
    /// Each with its price, or null.
    models: BTreeMap<String, Value>,
    origin: Field<'a>,
}

impl<'a> Groups<'a> {
    pub fn read(
        root: &Field<'a>,
        router: &Field<'a>,
        variables: &'a Variables<'a>,
    ) -> Result<Self> {
        let (mut names, mut entries, mut aliases) =
            (Vec::new(), HashMap::<_, Vec<_>>::new(), HashMap::new());
        for entry in root.get("model_list").items()? {
            let field = entry.get("model_name");
            match variables.setting(&field) {
                Ok(name) => {
                    let name = name.ok_or_else(|| field.error("is required; add it"))?;
                    names.extend(
                        (!entries.contains_key(&name)).then(|| (name.clone(), entry.clone())),
                    );
                    entries.entry(name).or_default().push(entry);
                }
                Err(Stop::LeftOut(cause, why)) => entry.leave_out_for(&cause, why),
                Err(Stop::Invalid(error)) => return Err(error),
            }
        }
        let patterns = names.iter().filter(|(name, _)| name.contains('*'));
        let wildcards = patterns
            .map(|(name, _)| (ModelPattern::new(name), name.clone()))
            .collect();
        for (alias, field) in router.get("model_group_alias").entries()? {
            let group = if field.is_mapping() {
                field.get("model")
            } else {
                field.clone()
            }
            .required()?;
            match entries.get(alias) {
                None => names.push((alias.to_owned(), field)),
                Some(hidden) => hidden
                    .iter()
                    .for_each(|it| it.if_unread("model_group_alias sends its name elsewhere")),
            }
            aliases.insert(alias.to_owned(), group);
        }
        let (credentials, pools, providers) = (
            root.get("credential_list").items()?,
            HashMap::new(),
            HashMap::new(),
        );
        Ok(Self {
            names,
            entries,
            wildcards,
            aliases,
            credentials,
            variables,
            pools,
            providers,
        })
    }

    /// The name that an alias stands for, or else the name itself.
    pub fn unaliased<'n>(&'n self, name: &'n str) -> &'n str {
        self.aliases.get(name).map_or(name, String::as_str)
    }

    /// Empty if nothing that can be imported takes the name.
    pub fn pool(&mut self, name: &str, output: &mut Output) -> Result<Rc<Pool>> {
        let asked = self.unaliased(name).to_owned();
        if let Some(pool) = self.pools.get(&asked) {
            return Ok(pool.clone());
        }
        let members: Vec<_> = self
            .deployments(&asked)?
            .into_iter()
            .map(|it| self.member(it, output))
            .collect();
        let mut pool = Pool::new();
        for endpoint in ENDPOINTS {
            let serving: Vec<_> = members
                .iter()
                .filter(|member| member.endpoints.contains(&endpoint))
                .collect();
            if !serving.is_empty() {
                pool.insert(endpoint, spread::steps(serving, self.variables)?);
            }
        }
        Ok(self.pools.entry(asked).or_insert(pool.into()).clone())
    }

    /// They keep the mode Passthrough, so that the gateway's credentials serve only the names that the file offers.
    pub fn add_providers(self, output: &mut Output) {
        let mut providers: Vec<_> = self.providers.into_values().collect();
        providers.sort_by(|a, b| a.name.cmp(&b.name));
        for Provider {
            name,
            mut spec,
            models,
            origin,
        } in providers
        {
            spec["models"] = models
                .iter()
                .map(|(model, price)| json!({"name": model, "price": price}))
                .collect();
            output.add(Kind::Provider, &name, spec, &origin);
        }
    }

    fn deployments(&self, asked: &str) -> Result<Vec<Deployment<'a>>> {
        let matching = || {
            self.wildcards
                .iter()
                .filter(|(pattern, _)| pattern.matches(asked))
        };
        let best = || {
            matching()
                .max_by_key(|(pattern, _)| pattern.specificity())
                .map(|(_, name)| name)
        };
        let group = self
            .entries
            .get_key_value(asked)
            .or_else(|| self.entries.get_key_value(best()?));
        let Some((name, entries)) = group else {
            return Ok(Vec::new());
        };
        let mut deployments = Vec::new();
        for entry in entries {
            let params = Params::new(
                entry.section("litellm_params")?,
                &self.credentials,
                self.variables,
            );
            match params.and_then(|params| deployment::read(entry, name, asked, &params)) {
                Ok(deployment) => deployments.push(deployment),
                Err(Stop::LeftOut(cause, why)) if name == asked => entry.leave_out_for(&cause, why),
                Err(Stop::LeftOut(..)) => {}
                Err(Stop::Invalid(error)) => return Err(error),
            }
        }
        Ok(deployments)
    }

    fn member(&mut self, deployment: Deployment<'a>, output: &mut Output) -> Member<'a> {
        let Deployment {
            entry,
            upstream:
                Upstream {
                    name,
                    mut spec,
                    access,
                },
            model,
            endpoints,
            timeout,
            order,
            price,
        } = deployment;
        match access {
            Access::Open => {}
            Access::Key(key) => {
                spec["credentialRef"] = output.secrets.reference(&name, "API_KEY", key)
            }
            Access::SignIn(cloud, keys) => {
                spec["signIn"] =
                    json!({"cloud": cloud, "secretName": output.secrets.holding(&name, keys)});
            }
        }
        let provider = self
            .providers
            .entry(spec.to_string())
            .or_insert_with(|| Provider {
                name: output.names(Kind::Provider).give(&name),
                spec,
                models: BTreeMap::new(),
                origin: entry.clone(),
            });
        match (
            model
                .clone()
                .map(|model| provider.models.entry(model).or_default()),
            price,
        ) {
            (Some(known), Some((price, _))) if known.is_null() => *known = price,
            (Some(known), Some((price, field))) if *known != price => {
                field.remark("another deployment of this model at this account has another price, which both get");
            }
            _ => {}
        }
        let target = json!({"provider": provider.name, "model": model, "timeout": timeout});
        Member {
            entry,
            target,
            endpoints,
            order,
        }
    }
}
