//! Where a Gateway keeps its request log and its accounts.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Duration, NAME_PATTERN, Quantity, SecretRef};

#[derive(Clone, Debug, Deserialize, Serialize, KubeSchema)]
#[x_kube(validation = Rule::new("has(self.sqlite) != (has(self.postgres) || has(self.clickhouse))")
    .message("set sqlite for one replica, or else postgres or clickhouse"))]
pub struct Storage {
    /// A file on a volume, which means one replica. On a laptop it is in the data directory.
    pub sqlite: Option<Sqlite>,
    /// A database that this Gateway's proxies share, and no other's.
    pub postgres: Option<Postgres>,
    /// The same, for more traffic. It takes over the request log from postgres, which keeps the
    /// accounts.
    pub clickhouse: Option<ClickHouse>,
    /// How long records are kept, at least. They go a whole day at a time. Default: 720h.
    pub retention: Option<Duration>,
}

#[derive(Clone, Debug, Deserialize, Serialize, KubeSchema)]
#[x_kube(validation = Rule::new("!has(self.existingClaim) || !(has(self.size) || \
                                 has(self.storageClassName) || has(self.keep))")
    .message("an existing claim is used as it is; remove size, storageClassName and keep"))]
#[serde(rename_all = "camelCase")]
pub struct Sqlite {
    /// The size of the volume. Default: 10Gi.
    pub size: Option<Quantity>,
    /// The volume's StorageClass, which cannot be changed later. Default: the cluster's.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub storage_class_name: Option<String>,
    /// Whether the claim stays when the Gateway is deleted. A new Gateway of the same name takes it
    /// over. Default: false.
    pub keep: Option<bool>,
    /// A PersistentVolumeClaim of your own, which the operator never changes or deletes.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub existing_claim: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Postgres {
    /// A postgres:// URL. The key defaults to DSN.
    pub dsn_ref: SecretRef,
    /// PEM certificates. With these, TLS is required and the server is verified. The key defaults
    /// to ca.crt.
    pub ca_ref: Option<SecretRef>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClickHouse {
    /// The URL of its HTTP interface, as in https://user:password@host:8443/database. The key
    /// defaults to CLICKHOUSE_URL.
    pub url_ref: SecretRef,
    /// PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
    pub ca_ref: Option<SecretRef>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Logging {
    /// Whether requests are recorded, where there is storage. Default: true.
    pub enabled: Option<bool>,
    /// Whether prompts and replies are kept too. Default: false.
    pub capture_bodies: Option<bool>,
    /// How much of each body is kept; at most 16Mi. Default: 1Mi.
    pub body_max_size: Option<Quantity>,
}
