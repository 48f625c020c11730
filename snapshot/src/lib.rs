//! The versioned contract between the operator and its proxies.
//!
//! The operator writes a [`Snapshot`] and a proxy serves it. Both use these types, and a value that
//! cannot be served cannot be built or read, so the two never disagree about what is valid. A field
//! at its default is left out and an unknown field is refused: an older proxy keeps its last
//! snapshot rather than ignore a setting that it lacks.

mod canary;
mod console;
mod credentials;
mod guards;
mod keys;
mod limits;
mod money;
mod pattern;
mod project;
mod routing;
mod services;
mod sign_in;
pub mod store;
mod telemetry;
mod upstream;
mod values;

pub use canary::{Canary, Counts, Tally};
pub use console::{Console, Oidc};
pub use credentials::{Credentials, SecretKey};
pub use guards::{
    Cache, Classifier, Detector, Firewall, Pii, PiiMode, PiiScope, PiiStage, SemanticCache,
};
pub use keys::{Key, OtherToken, Permission, Role, Scopes, TOKEN_PREFIX, TokenHash};
pub use limits::{Limit, LimitAlert, LimitSubject, Limits, LimitsReport, PolicyLimits};
pub use money::{Price, Rate, Rates, Usd};
pub use pattern::ModelPattern;
pub use project::{Appearance, DEFAULT_NAME, Project, ProjectAlerts};
pub use routing::{
    Endpoint, Function, Logging, Policy, Provider, Retry, Route, Routing, Step, Strategy, Target,
};
pub use services::{Database, Redis, Services, Storage, Store, Tls, Webhook};
pub use sign_in::{Cloud, SignIn};
pub use telemetry::{GenAi, Sink, Telemetry, TokenExchange};
pub use upstream::{Auth, ModelTraits, ProviderType, Upstream};
pub use values::{BaseUrl, Header, HeaderText, Invalid, check_path};

/// Everything that a proxy serves, apart from credentials.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snapshot {
    /// A number that rises with every change. A proxy reports it, so that the operator knows what
    /// is live.
    pub revision: u64,
    pub routing: Routing,
    pub keys: Vec<Key>,
}

/// Why a proxy does not serve the newest snapshot.
#[derive(Clone, Debug, PartialEq)]
pub struct SnapshotLag {
    pub cause: String,
    /// Whether the newest revocations of keys have reached it all the same.
    pub has_current_keys: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

// Programs may also use these names.
#[doc(hidden)]
pub use self::{LimitAlert as Crossing, LimitSubject as Subject, SnapshotLag as Behind};
