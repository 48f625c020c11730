//! `[providers.*]` and `[models.*]`.

use std::collections::{BTreeMap, BTreeSet};

use penstock_crds::Kind;
use serde_json::{Value, json};

use super::{credential, timeout};
use crate::Result;
use crate::address::ProviderUrl;
use crate::output::Output;
use crate::source::Field;

pub struct Provider<'a> {
    pub written: &'a str,
    pub name: String,
    pub models: BTreeSet<String>,
    /// The variable that a target uses if neither it nor the provider names a credential. It is not
    /// put on the Provider, which would then not serve callers with keys of their own until the
    /// variable was set.
    pub usual_variable: Option<String>,
}

#[derive(Clone, Copy)]
enum Auth {
    Bearer,
    Header,
    Query,
}

pub fn import<'a>(
    root: &Field<'a>,
    defaults: &Field<'a>,
    output: &mut Output,
) -> Result<Vec<Provider<'a>>> {
    let entries = root.get("providers").entries()?;
    let overrides = root.section("models")?;
    output
        .names(Kind::Provider)
        .reserve(entries.iter().map(|(name, _)| *name));
    let mut providers = Vec::new();
    for (written, entry) in entries {
        providers.push(provider(written, &entry, defaults, &overrides, output)?);
    }
    for (model, entry) in overrides.entries()? {
        if !providers
            .iter()
            .any(|provider| provider.models.contains(model))
        {
            entry.leave_out("no provider lists this model");
        }
    }
    Ok(providers)
}

/// `overrides` is the table `[models]`, which has their timeouts.
fn provider<'a>(
    written: &'a str,
    entry: &Field<'a>,
    defaults: &Field<'a>,
    overrides: &Field<'a>,
    output: &mut Output,
) -> Result<Provider<'a>> {
    let name = output.names(Kind::Provider).allocate(written);
    let url = entry.get("base_url");
    let address = ProviderUrl::parse(&url.required()?).map_err(|why| url.error(why))?;
    let is_anthropic = written == "anthropic" || address.host == "api.anthropic.com";

    let models = entry.get("models").items()?;
    let models: BTreeSet<_> = models.iter().map(Field::required).collect::<Result<_>>()?;
    if models.is_empty() {
        entry.note_difference("lists no models, so its Provider takes any that nothing else does");
    }
    let mut listed = Vec::new();
    let mut mapping = BTreeMap::new();
    for model in &models {
        let timeout = timeout(&overrides.section(model)?)?;
        listed.push(json!({"name": model, "timeout": timeout}));
        // After a rename `written::model` names no Provider, so it is listed as a model.
        if name != written {
            listed.push(json!({"name": format!("{written}::{model}"), "timeout": timeout}));
            mapping.insert(format!("{written}::{model}"), model);
        }
    }

    let auth = auth(entry, defaults, is_anthropic)?;
    let credential_field = entry.get("credential");
    let reference = credential(&credential_field)?
        .map(|credential| output.secrets.reference(&name, "API_KEY", credential));
    let spec = json!({
        "type": if is_anthropic { "Anthropic" } else { "OpenAI" },
        "baseUrl": address.url(),
        "queryParams": address.query(),
        "auth": auth,
        "credentialRef": reference,
        "timeout": timeout(entry)?,
        "models": listed,
        "modelMapping": mapping,
    });
    output.add(Kind::Provider, &name, spec, entry);

    let stem = written.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
    let variable = format!("{}_API_KEY", stem.to_ascii_uppercase());
    let usual_variable = (!credential_field.is_set()).then_some(variable);
    Ok(Provider {
        written,
        name,
        models,
        usual_variable,
    })
}

fn auth(entry: &Field<'_>, defaults: &Field<'_>, is_anthropic: bool) -> Result<Value> {
    let choices = [
        ("bearer", Auth::Bearer),
        ("api_key_header", Auth::Header),
        ("query_param", Auth::Query),
    ];
    let name = |usual: &str| {
        Ok(entry
            .get("auth_header_name")
            .text()?
            .unwrap_or(usual.to_owned()))
    };
    Ok(
        match entry
            .get("auth_type")
            .or(defaults.get("auth_type"))
            .choice(&choices)?
        {
            None | Some(Auth::Bearer) => Value::Null,
            Some(Auth::Header) => {
                json!({"header": name(if is_anthropic { "x-api-key" } else { "api-key" })?})
            }
            Some(Auth::Query) => json!({"queryParam": name("key")?}),
        },
    )
}
