//! `os.environ/NAME`, which may stand in for any value.

use crate::secrets::Credential;
use crate::source::{self, Field};
use crate::{Environment, Error, Result};

const UNSET: &str = "names an environment variable that is not set; set it, and import again";

/// Why a deployment is not imported.
pub enum DeploymentError<'a> {
    /// The file is at fault.
    Invalid(Error),
    /// The rest of the file can do without it.
    LeftOut(Field<'a>, &'static str),
}

impl From<Error> for DeploymentError<'_> {
    fn from(error: Error) -> Self {
        Self::Invalid(error)
    }
}

pub struct Variables<'a> {
    /// `environment_variables`, which LiteLLM sets over its own environment.
    in_file: Field<'a>,
    environment: Environment<'a>,
}

/// LiteLLM does not expand `${NAME}`, but files that are run through envsubst have it.
pub fn reference(text: &str) -> Option<&str> {
    text.strip_prefix("os.environ/")
        .or_else(|| text.strip_prefix("${")?.strip_suffix('}'))
}

impl<'a> Variables<'a> {
    pub fn new(in_file: Field<'a>, environment: Environment<'a>) -> Self {
        Self {
            in_file,
            environment,
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.in_file.get(name).is_set() || (self.environment)(name).is_some()
    }

    pub fn credential(&self, field: &Field<'a>) -> Result<Option<Credential>> {
        let read = |text: String| match reference(&text) {
            Some(name) => self.named(name, field),
            None => Credential::written(text, field),
        };
        field.text()?.map(read).transpose()
    }

    /// Returns the credential in a variable that `field` names or implies.
    pub fn named(&self, name: &str, field: &Field<'a>) -> Result<Credential> {
        let defined = self.in_file.get(name);
        match defined.text()? {
            Some(text) => match reference(&text) {
                Some(other) => Credential::variable(other, &defined),
                None => Credential::written(text, &defined),
            },
            None => Credential::variable(name, field),
        }
    }

    /// Reads a value that a manifest must spell out, such as an address.
    pub fn setting(&self, field: &Field<'a>) -> Result<Option<String>, DeploymentError<'a>> {
        let Some(text) = field.text()? else {
            return Ok(None);
        };
        let Some(name) = reference(&text) else {
            return Ok(Some(text));
        };
        self.value(name, field)?
            .map(Some)
            .ok_or_else(|| DeploymentError::LeftOut(field.clone(), UNSET))
    }

    /// Does as `setting` does, for a field in whose absence LiteLLM reads a variable.
    pub fn setting_or(
        &self,
        field: &Field<'a>,
        name: &str,
    ) -> Result<Option<String>, DeploymentError<'a>> {
        if field.is_set() {
            self.setting(field)
        } else {
            Ok(self.value(name, field)?)
        }
    }

    /// Returns a variable only as the file itself sets it.
    pub fn defined(&self, name: &str) -> Field<'a> {
        self.in_file.get(name)
    }

    pub fn number(&self, field: &Field<'a>) -> Result<Option<f64>> {
        let Some(name) = field.peek().and_then(reference) else {
            return field.number();
        };
        field.text()?;
        let Some(text) = self.value(name, field)? else {
            field.leave_out(UNSET);
            return Ok(None);
        };
        source::number(&text)
            .map(Some)
            .ok_or_else(|| field.error("names a variable that holds no number; correct it"))
    }

    /// Reads a timeout from a number of seconds.
    pub fn timeout(&self, field: &Field<'a>) -> Result<Option<String>> {
        Ok(self
            .number(field)?
            .and_then(|seconds| field.as_timeout(seconds * 1000.0)))
    }

    fn value(&self, name: &str, field: &Field<'a>) -> Result<Option<String>> {
        // The file may define the variable, either as a value or as another variable.
        let defined = self.in_file.get(name).text()?;
        let name = match defined.as_deref().map(reference) {
            Some(None) => return Ok(defined),
            Some(Some(other)) => other,
            None => name,
        };
        let value = (self.environment)(name).unwrap_or_default();
        if value.trim().is_empty() {
            return Ok(None);
        }
        field.note_difference("was read from the environment, and is now fixed in the manifests");
        Ok(Some(value.trim().to_owned()))
    }
}
