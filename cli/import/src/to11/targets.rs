//! `[targets.*]`, and the models that functions name in their place.

use serde_json::{Value, json};

use super::providers::Provider;
use super::{credential, timeout};
use crate::Result;
use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;

pub struct Targets<'a> {
    table: Field<'a>,
    providers: Vec<Provider<'a>>,
}

impl<'a> Targets<'a> {
    pub fn new(root: &Field<'a>, providers: Vec<Provider<'a>>) -> Result<Self> {
        Ok(Self {
            table: root.section("targets")?,
            providers,
        })
    }

    /// Returns the target that `reference` names.
    pub fn named(
        &self,
        reference: &Field<'a>,
        is_weighted: bool,
        output: &mut Output,
    ) -> Result<Value> {
        let entry = self.table.section(&reference.required()?)?;
        if !entry.is_set() {
            return Err(
                reference.error("names no target; add it under [targets], or correct the name")
            );
        }
        let mut target = self.target(&entry.get("model"), Some(entry.get("credential")), output)?;
        target["timeout"] = timeout(&entry)?.into();
        if is_weighted {
            target["weight"] = entry.get("weight").count()?.into();
        }
        Ok(target)
    }

    pub fn of_model(&self, model: &Field<'a>, output: &mut Output) -> Result<Value> {
        self.target(model, None, output)
    }

    pub fn leave_out_the_unused(&self) {
        for entry in self.table.children() {
            if !entry.state().read {
                entry.leave_out("no route or function uses it");
            }
        }
    }

    fn target(
        &self,
        field: &Field<'a>,
        own: Option<Field<'a>>,
        output: &mut Output,
    ) -> Result<Value> {
        let written = field.required()?;
        let (provider, model) = self.provider_of(&written).map_err(|why| field.error(why))?;
        let credential = match own.filter(Field::is_set) {
            Some(own) => {
                if own.peek() == Some("none") {
                    own.leave_out(
                        "a target without a credential of its own sends the Provider's, if that \
                         has one",
                    );
                }
                credential(&own)?
            }
            None => provider.usual_variable.clone().map(Credential::Variable),
        };
        let reference = credential.map(|credential| {
            output
                .secrets
                .reference(&provider.name, "API_KEY", credential)
        });
        Ok(json!({"provider": provider.name, "model": model, "credentialRef": reference}))
    }

    fn provider_of<'m>(&self, model: &'m str) -> Result<(&Provider<'a>, &'m str), &'static str> {
        let qualified = model.split_once("::").and_then(|(name, model)| {
            self.providers
                .iter()
                .find(|provider| provider.written == name)
                .map(|provider| (provider, model))
        });
        let mut listers = self
            .providers
            .iter()
            .filter(|provider| provider.models.contains(model));
        match (qualified, listers.next(), listers.next()) {
            (Some(found), ..) => Ok(found),
            (None, Some(only), None) => Ok((only, model)),
            (None, None, _) => Err("no provider lists this model; add it to one's models"),
            _ => Err("several providers list this model; write it as PROVIDER::MODEL"),
        }
    }
}
