//! A Project, as a proxy gets it.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Limits, Scopes, is_default};

/// The name of the organisation and of the project that need no declaring.
pub const DEFAULT_NAME: &str = "default";

/// A share of the traffic, with its own limits.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Project {
    /// `None` is the Gateway's own.
    #[serde(skip_serializing_if = "is_default")]
    pub org: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub appearance: Appearance,
    /// Whose GatewayKeys may join.
    #[serde(skip_serializing_if = "is_default")]
    pub namespaces: BTreeSet<String>,
    /// `None` admits everything.
    #[serde(skip_serializing_if = "is_default")]
    pub scopes: Option<Scopes>,
    /// Whether it may spend the gateway's credentials even if its organisation is another.
    #[serde(skip_serializing_if = "is_default")]
    pub granted: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub limits: Limits,
    #[serde(skip_serializing_if = "is_default")]
    pub revoke_keys: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub alerts: Option<ProjectAlerts>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ProjectAlerts {
    /// A fraction, in millionths.
    pub error_rate: Option<u32>,
    pub latency: Option<Duration>,
    pub window: Duration,
    pub min_requests: u32,
}

impl Project {
    /// Returns whether its calls must bring their own credentials.
    pub fn is_confined(&self) -> bool {
        self.org.as_ref().is_some_and(|org| org != DEFAULT_NAME) && !self.granted
    }
}

/// How a project is shown to people.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Appearance {
    pub display_name: Option<String>,
    pub description: Option<String>,
    pub color: Option<String>,
    pub icon: Option<String>,
}
