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

/// Returns the scopes that each target must satisfy under this rule, if any.
pub(super) fn target_scopes(scopes: Option<&Scopes>, rule: Rule<'_>, api: Api) -> Option<Scopes> {
    let scopes = scopes?;
    if let Rule::Function(name) = rule
        && scopes.admit_function(name)
    {
        return None;
    }
    if api != Api::StoredResponse {
        return Some(scopes.clone());
    }

    // A stored response has no model to check, and only a caller who was given its id can name it.
    if scopes.providers.is_empty() {
        return None;
    }
    Some(Scopes {
        providers: scopes.providers.clone(),
        ..Scopes::default()
    })
}
