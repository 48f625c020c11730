//! The one table of Penstock's kinds.
//!
//! Watches, status, RBAC, the digest, the CLI and the console all go by [`Kind::ALL`] and
//! [`Kind::class`], so a kind that is added to the table reaches each of them.

use std::fmt;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
use kube::core::ApiResource;
use serde::Deserialize;
use serde_json::Value;

/// The API group of every kind.
pub const API_GROUP: &str = "penstock.dev";
/// The `apiVersion` of every kind.
pub const API_VERSION: &str = "penstock.dev/v1alpha1";
/// The Gateway of a resource that has no `gatewayRef`.
pub const DEFAULT_GATEWAY: &str = "penstock";

/// The part that a kind plays. Code that treats kinds differently matches on this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KindClass {
    /// The Gateway itself. Of its spec, the release gate holds only the policy.
    Gateway,
    /// Configuration that decides where calls and credentials go.
    Routing,
    /// Configuration that divides a Gateway between tenants.
    Tenancy,
    /// A caller's key. It is never gated and never rolled back.
    Key,
    /// A decision about the release gate.
    Release,
}

/// Declares [`Kind`] and [`Spec`] from one row for each kind.
macro_rules! kinds {
    ($($kind:ident { spec: $spec:ident, class: $class:ident },)+) => {
        /// One of Penstock's kinds.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Kind {
            $($kind,)+
        }

        /// The spec of a resource of any kind.
        #[derive(Clone, Debug)]
        pub enum Spec {
            $($kind(Box<crate::$spec>),)+
        }

        impl Kind {
            /// Every kind, in order.
            pub const ALL: [Self; [$(Self::$kind),+].len()] = [$(Self::$kind),+];

            /// Returns the name that a manifest gives in `kind`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => stringify!($kind),)+
                }
            }

            /// Returns the part that the kind plays.
            pub fn class(self) -> KindClass {
                match self {
                    $(Self::$kind => KindClass::$class,)+
                }
            }

            /// Returns where the API server keeps the kind.
            pub fn api_resource(self) -> ApiResource {
                match self {
                    $(Self::$kind => crate::$kind::api_resource(),)+
                }
            }

            /// Returns the definition as kube derives it from the Rust type.
            pub(crate) fn derived_definition(self) -> CustomResourceDefinition {
                match self {
                    $(Self::$kind => crate::$kind::crd(),)+
                }
            }
        }

        impl Spec {
            /// Reads the spec of a resource of this kind. It checks types, and not the schema.
            pub fn parse(kind: Kind, spec: &Value) -> serde_json::Result<Self> {
                match kind {
                    $(Kind::$kind => Deserialize::deserialize(spec).map(Self::$kind),)+
                }
            }
        }
    };
}

// Resources are listed and applied in this order, so the Gateway must stay first.
kinds! {
    Gateway { spec: GatewaySpec, class: Gateway },
    Provider { spec: ProviderSpec, class: Routing },
    Route { spec: RouteSpec, class: Routing },
    Function { spec: FunctionSpec, class: Routing },
    Project { spec: ProjectSpec, class: Tenancy },
    GatewayKey { spec: GatewayKeySpec, class: Key },
    Release { spec: ReleaseSpec, class: Release },
}

impl Kind {
    /// Returns the kind with this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// Returns whether the release gate holds whole resources of this kind. Those are the ones
    /// that count in the digest, stay in history and come back with a rollback.
    pub fn is_gated(self) -> bool {
        match self.class() {
            KindClass::Routing | KindClass::Tenancy => true,
            KindClass::Gateway | KindClass::Key | KindClass::Release => false,
        }
    }

    /// Returns whether a change to a resource of this kind can change the digest.
    pub fn affects_digest(self) -> bool {
        self.is_gated() || self.class() == KindClass::Gateway
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
