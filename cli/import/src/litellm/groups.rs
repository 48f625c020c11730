//! Finds the deployments that a name stands for, and makes their Providers.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use penstock_crds::Kind;
use penstock_snapshot::ModelPattern;
use serde_json::{Value, json};

use super::deployment::{self, Deployment, ENDPOINTS};
use super::params::{Access, Params, Upstream};
use super::variables::{DeploymentError, Variables};
use super::weights::{self, RouteTarget};
use crate::Result;
use crate::output::Output;
use crate::source::Field;

/// The steps for each endpoint that a name is served at.
pub type StepsByEndpoint = BTreeMap<&'static str, Vec<Value>>;

pub struct Groups<'a> {
    /// The `model_name`s and then the aliases, each with where it is first written.
    pub names: Vec<(String, Field<'a>)>,
    entries: HashMap<String, Vec<Field<'a>>>,
    wildcards: Vec<(ModelPattern, String)>,
    aliases: HashMap<String, String>,
    credentials: Vec<Field<'a>>,
    variables: &'a Variables<'a>,
    pools: HashMap<String, Rc<StepsByEndpoint>>,
    /// The Providers are kept by their specs, so that deployments at one account share a Provider.
    providers: HashMap<String, Provider<'a>>,
}

struct Provider<'a> {
    name: String,
    spec: Value,
    /// Each model has its price, or null.
    models: BTreeMap<String, Value>,
    origin: Field<'a>,
}

impl<'a> Groups<'a> {
    pub fn read(
        root: &Field<'a>,
        router: &Field<'a>,
        variables: &'a Variables<'a>,
    ) -> Result<Self> {
        let mut groups = Self {
            names: Vec::new(),
            entries: HashMap::new(),
            wildcards: Vec::new(),
            aliases: HashMap::new(),
            credentials: root.get("credential_list").items()?,
            variables,
            pools: HashMap::new(),
            providers: HashMap::new(),
        };
        for entry in root.get("model_list").items()? {
            groups.add_entry(entry)?;
        }
        for (alias, field) in router.get("model_group_alias").entries()? {
            groups.add_alias(alias, field)?;
        }
        Ok(groups)
    }

    fn add_entry(&mut self, entry: Field<'a>) -> Result<()> {
        let field = entry.get("model_name");
        let name = match self.variables.setting(&field) {
            Ok(Some(name)) => name,
            Ok(None) => return Err(field.error("is required; add it")),
            Err(DeploymentError::Invalid(error)) => return Err(error),
            Err(DeploymentError::LeftOut(cause, why)) => {
                entry.leave_out_for(&cause, why);
                return Ok(());
            }
        };
        if !self.entries.contains_key(&name) {
            self.names.push((name.clone(), entry.clone()));
            if name.contains('*') {
                self.wildcards
                    .push((ModelPattern::new(&name), name.clone()));
            }
        }
        self.entries.entry(name).or_default().push(entry);
        Ok(())
    }

    fn add_alias(&mut self, alias: &str, field: Field<'a>) -> Result<()> {
        let group = if field.is_mapping() {
            field.get("model").required()?
        } else {
            field.required()?
        };
        match self.entries.get(alias) {
            None => self.names.push((alias.to_owned(), field)),
            Some(hidden) => {
                for entry in hidden {
                    entry.if_unread("model_group_alias sends its name elsewhere");
                }
            }
        }
        self.aliases.insert(alias.to_owned(), group);
        Ok(())
    }

    /// Returns the name that an alias stands for, or else the name itself.
    pub fn unaliased<'n>(&'n self, name: &'n str) -> &'n str {
        self.aliases.get(name).map_or(name, String::as_str)
    }

    /// Returns the steps that serve a name. There are none if nothing that can be imported takes
    /// it.
    pub fn pool(&mut self, name: &str, output: &mut Output) -> Result<Rc<StepsByEndpoint>> {
        let asked = self.unaliased(name).to_owned();
        if let Some(pool) = self.pools.get(&asked) {
            return Ok(pool.clone());
        }
        let mut targets = Vec::new();
        for deployment in self.deployments(&asked)? {
            targets.push(self.target_of(deployment, output));
        }

        let mut pool = StepsByEndpoint::new();
        for endpoint in ENDPOINTS {
            let serving: Vec<_> = targets
                .iter()
                .filter(|target| target.endpoints.contains(&endpoint))
                .collect();
            if !serving.is_empty() {
                pool.insert(endpoint, weights::steps(serving, self.variables)?);
            }
        }
        let pool = Rc::new(pool);
        self.pools.insert(asked, pool.clone());
        Ok(pool)
    }

    /// Adds the Providers. They keep the mode Passthrough, so that the gateway's credentials serve
    /// only the names that the file offers.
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
                Err(DeploymentError::LeftOut(cause, why)) if name == asked => {
                    entry.leave_out_for(&cause, why)
                }
                Err(DeploymentError::LeftOut(..)) => {}
                Err(DeploymentError::Invalid(error)) => return Err(error),
            }
        }
        Ok(deployments)
    }

    /// Finds or makes the deployment's Provider, and notes its model there.
    fn target_of(&mut self, deployment: Deployment<'a>, output: &mut Output) -> RouteTarget<'a> {
        let Upstream {
            name,
            mut spec,
            access,
        } = deployment.upstream;
        match access {
            Access::Open => {}
            Access::Key(key) => {
                spec["credentialRef"] = output.secrets.reference(&name, "API_KEY", key)
            }
            Access::SignIn(cloud, keys) => {
                let secret = output.secrets.secret_with(&name, keys);
                spec["signIn"] = json!({"cloud": cloud, "secretName": secret});
            }
        }
        let provider = self
            .providers
            .entry(spec.to_string())
            .or_insert_with(|| Provider {
                name: output.names(Kind::Provider).allocate(&name),
                spec,
                models: BTreeMap::new(),
                origin: deployment.entry.clone(),
            });

        if let Some(model) = &deployment.model {
            let known_price = provider.models.entry(model.clone()).or_default();
            match deployment.price {
                Some((price, _)) if known_price.is_null() => *known_price = price,
                Some((price, field)) if *known_price != price => field.note_difference(
                    "another deployment of this model at this account has another price, \
                     which both get",
                ),
                _ => {}
            }
        }
        RouteTarget {
            target: json!({
                "provider": provider.name,
                "model": deployment.model,
                "timeout": deployment.timeout,
            }),
            entry: deployment.entry,
            endpoints: deployment.endpoints,
            order: deployment.order,
        }
    }
}
