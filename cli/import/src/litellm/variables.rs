//! `os.environ/NAME`, which may stand in for any value.

use crate::secrets::Credential;
use crate::source::{self, Field};
use crate::{Environment, Error, Result};

const UNSET: &str = "names an environment variable that is not set; set it, and import again";

/// Why a deployment is not imported.
pub enum Stop<'a> {
    /// The file is at fault.
    Invalid(Error),
    /// The rest of the file can do without it.
    LeftOut(Field<'a>, &'static str),
}

impl From<Error> for Stop<'_> {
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

    /// The credential in a variable that `field` names or implies.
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

    /// A value that a manifest must spell out, such as an address.
    pub fn setting(&self, field: &Field<'a>) -> Result<Option<String>, Stop<'a>> {
        let Some(text) = field.text()? else {
            return Ok(None);
        };
        let Some(name) = reference(&text) else {
            return Ok(Some(text));
        };
        self.value(name, field)?
            .map(Some)
            .ok_or_else(|| Stop::LeftOut(field.clone(), UNSET))
    }

    /// As `setting`, for a field in whose absence LiteLLM reads a variable.
    pub fn setting_or(&self, field: &Field<'a>, name: &str) -> Result<Option<String>, Stop<'a>> {
        if field.is_set() {
            self.setting(field)
        } else {
            Ok(self.value(name, field)?)
        }
    }

    /// Only what the file itself sets.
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

    /// From a number of seconds.
    pub fn timeout(&self, field: &Field<'a>) -> Result<Option<String>> {
        Ok(self
            .number(field)?
            .and_then(|seconds| field.as_timeout(seconds * 1000.0)))
    }

    fn value(&self, name: &str, field: &Field<'a>) -> Result<Option<String>> {
        let defined = self.in_file.get(name).text()?;
        let name = match &defined {
            Some(text) if reference(text).is_none() => return Ok(defined),
            defined => defined.as_deref().and_then(reference).unwrap_or(name),
        };
        let value = (self.environment)(name)
            .map(|value| value.trim().to_owned())
            .filter(|value| !value.is_empty());
        Ok(value.inspect(|_| {
            field.remark("was read from the environment, and is now fixed in the manifests")
        }))
    }
}
