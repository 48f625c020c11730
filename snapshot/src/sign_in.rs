//! How a Provider signs in to a cloud.

use serde::{Deserialize, Serialize};

use crate::{BaseUrl, SecretKey};

/// How a Provider signs in to a cloud.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SignIn {
    pub cloud: Cloud,
    /// The service credentials; none for the workload's own identity.
    pub keys: Vec<SecretKey>,
}

impl SignIn {
    /// The key that holds the JSON of Google's key file.
    pub const GOOGLE_KEY: &str = "GOOGLE_CREDENTIALS";
}

/// A cloud that hands out short-lived credentials.
#[derive(Clone, Debug, PartialEq, Hash, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub enum Cloud {
    /// Bedrock in this region.
    Aws { region: String },
    /// Vertex AI.
    Google,
    /// Azure OpenAI and Foundry.
    Azure,
}

impl Cloud {
    /// Returns the keys that a Secret of service credentials must have, and those that it may have.
    pub fn secret_keys(&self) -> (&'static [&'static str], &'static [&'static str]) {
        match self {
            Self::Aws { .. } => (
                &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
                &["AWS_SESSION_TOKEN"],
            ),
            Self::Google => (&[SignIn::GOOGLE_KEY], &[]),
            Self::Azure => (
                &["AZURE_TENANT_ID", "AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET"],
                &["AZURE_AUTHORITY_HOST"],
            ),
        }
    }

    /// Returns the variables through which the cloud gives a pod its identity.
    pub fn identity_variables(&self) -> &'static [&'static str] {
        match self {
            Self::Aws { .. } => &[
                "AWS_ROLE_ARN",
                "AWS_WEB_IDENTITY_TOKEN_FILE",
                "AWS_CONTAINER_CREDENTIALS_FULL_URI",
                "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
            ],
            Self::Google => &["GCE_METADATA_HOST"],
            Self::Azure => &[
                "AZURE_TENANT_ID",
                "AZURE_CLIENT_ID",
                "AZURE_FEDERATED_TOKEN_FILE",
                "AZURE_AUTHORITY_HOST",
            ],
        }
    }

    /// Returns whether the cloud itself answers at this address. Its customers' servers share its
    /// domains, so those do not do.
    pub fn owns(&self, url: &BaseUrl) -> bool {
        let labels: Vec<_> = url.authority().split('.').collect();
        let is_own = match (self, &labels[..]) {
            (
                Self::Aws { region },
                [service, at, "amazonaws", "com"] | [_, service, at, "vpce", "amazonaws", "com"],
            ) => {
                // Other services have their name where the region is.
                matches!(*service, "bedrock-runtime" | "bedrock-runtime-fips")
                    && at == region
                    && is_aws_region(region)
            }
            (
                Self::Google,
                ["aiplatform", "googleapis", "com"] | ["aiplatform", _, "rep", "googleapis", "com"],
            ) => true,
            (Self::Google, [regional, "googleapis", "com"]) => regional.ends_with("-aiplatform"),
            (
                Self::Azure,
                [_, "openai" | "cognitiveservices", "azure", "com"]
                | [_, "services", "ai", "azure", "com"],
            ) => true,
            _ => false,
        };
        is_own && url.url().scheme() == "https"
    }
}

fn is_aws_region(name: &str) -> bool {
    matches!(
        name.as_bytes(),
        [b'a'..=b'z', b'a'..=b'z', b'-', .., b'-', b'0'..=b'9']
    )
}
