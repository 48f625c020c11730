//! A deployment's `litellm_params`, over the values of the credential that it names.

use std::collections::BTreeMap;

use serde_json::Value;

use super::variables::{DeploymentError, Variables, reference};
use crate::Result;
use crate::address::ProviderUrl;
use crate::notes::resembles_credential;
use crate::secrets::Credential;
use crate::source::Field;

/// A header with one of these words in its name may be a credential.
const SECRET_WORDS: [&str; 8] = [
    "auth",
    "key",
    "token",
    "secret",
    "cookie",
    "password",
    "credential",
    "signature",
];

pub struct Params<'a> {
    own: Field<'a>,
    shared: Option<Field<'a>>,
    pub variables: &'a Variables<'a>,
}

/// A Provider that has yet to be named.
pub struct Upstream {
    pub name: String,
    pub spec: Value,
    pub access: Access,
}

pub enum Access {
    Open,
    Key(Credential),
    /// A cloud, and the keys of its Secret.
    SignIn(&'static str, Vec<(&'static str, Credential)>),
}

impl<'a> Params<'a> {
    pub fn new(
        own: Field<'a>,
        credentials: &[Field<'a>],
        variables: &'a Variables<'a>,
    ) -> Result<Self, DeploymentError<'a>> {
        let field = own.get("litellm_credential_name");
        let Some(name) = field.text()? else {
            return Ok(Self {
                own,
                shared: None,
                variables,
            });
        };
        let Some(entry) = credentials
            .iter()
            .find(|entry| entry.get("credential_name").peek() == Some(&name))
        else {
            return Err(DeploymentError::LeftOut(
                field,
                "is not in credential_list; add it there",
            ));
        };
        entry.get("credential_name").text()?;
        entry
            .get("credential_info")
            .if_unread("has no equivalent: a Secret has no description");
        Ok(Self {
            own,
            shared: Some(entry.section("credential_values")?),
            variables,
        })
    }

    pub fn get(&self, name: &str) -> Field<'a> {
        let own = self.own.get(name);
        match &self.shared {
            Some(shared) => own.or(shared.get(name)),
            None => own,
        }
    }

    pub fn base(&self) -> Field<'a> {
        self.get("api_base").or(self.get("base_url"))
    }

    /// `variable` is read only where there is no usual address. A shell's OPENAI_API_BASE may well name the old gateway.
    pub fn address(
        &self,
        variable: &str,
        has_usual: bool,
    ) -> Result<Option<ProviderUrl>, DeploymentError<'a>> {
        let field = self.base();
        let text = match has_usual {
            true => self
                .variables
                .setting(&field.clone().or(self.variables.defined(variable)))?,
            false => self.variables.setting_or(&field, variable)?,
        };
        text.map(|text| ProviderUrl::parse(&text))
            .transpose()
            .map_err(|why| DeploymentError::LeftOut(field, why))
    }

    pub fn required_address(&self, variable: &str) -> Result<ProviderUrl, DeploymentError<'a>> {
        self.address(variable, false)?
            .ok_or_else(|| DeploymentError::LeftOut(self.base(), "is not set; add it"))
    }

    /// Reads `api_key`, or else the variable that LiteLLM would read.
    pub fn key(&self, variable: Option<&str>) -> Result<Access> {
        let field = self.get("api_key");
        let key = match self.variables.credential(&field)? {
            None => variable
                .map(|name| self.variables.named(name, &field))
                .transpose()?,
            key => key,
        };
        Ok(key.map_or(Access::Open, Access::Key))
    }

    /// Manifests keep headers in the clear, so any that may be a credential is left out.
    pub fn headers(&self) -> Result<BTreeMap<String, String>, DeploymentError<'a>> {
        let mut headers = BTreeMap::new();
        for (name, field) in self
            .get("extra_headers")
            .or(self.get("headers"))
            .entries()?
        {
            let Some(text) = field.text()? else { continue };
            let has_secret_name = SECRET_WORDS
                .iter()
                .any(|word| name.to_lowercase().contains(word));
            if has_secret_name || text.contains("os.environ/") || is_secret(&text) {
                field.leave_out(
                    "may be a credential, and a Provider's headers are stored in the clear",
                );
            } else {
                headers.insert(name.to_owned(), text);
            }
        }
        if let Some(id) = self.variables.setting(&self.get("organization"))? {
            headers.insert("OpenAI-Organization".into(), id);
        }
        Ok(headers)
    }
}

fn is_secret(text: &str) -> bool {
    reference(text).is_some() || resembles_credential(text) || text.starts_with("Bearer ")
}
