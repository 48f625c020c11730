//! What a request's project adds to the confines of its key.

use penstock_snapshot::Scopes;

use super::Rule;
use crate::Api;

/// The project that a request is made for. The default is none, which confines nothing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Tenant<'a> {
    /// The Project's name. Its own Routes and Functions exist for it alone.
    pub project: Option<&'a str>,
    /// The most that it may call.
    pub scopes: Option<&'a Scopes>,
    /// Whether it may reach only targets that forward the caller's own credential.
    pub own_credentials_only: bool,
}

/// What these scopes demand of each target under this rule.
pub(super) fn binding(scopes: Option<&Scopes>, rule: Rule<'_>, api: Api) -> Option<Scopes> {
    match (scopes?, rule) {
        (scopes, Rule::Function(name)) if scopes.admit_function(name) => None,
        // It has no model to check, and only a caller who was given the id can name it.
        (scopes, _) if api == Api::StoredResponse => {
            let by_provider = Scopes {
                providers: scopes.providers.clone(),
                ..Scopes::default()
            };
            (!scopes.providers.is_empty()).then_some(by_provider)
        }
        (scopes, _) => Some(scopes.clone()),
    }
}
