//! Asks the proxies, on their metrics port, what they serve and what they have counted.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use penstock_compiler::children::METRICS_PORT;
use penstock_snapshot::{LimitsReport, Tally};
use serde::Deserialize;

use crate::Error;
use crate::pods::ProxyPod;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(1);
/// A canary's counts are asked for during a reconcile, which a slow pod must not hold up.
const TALLY_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_LIMITS_REPORT: usize = 16 << 20;

pub(crate) struct ProxyStatusClient(reqwest::Client);

/// A proxy's answer at `/status`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ProxyStatus {
    pub version: String,
    pub revision: u64,
    pub canary: Option<Tally>,
    /// Why the proxy cannot read the newest snapshot.
    pub error: Option<String>,
    /// Whether revocations of keys reach it even then. A proxy that does not say lacks them.
    #[serde(default)]
    pub keys_current: bool,
}

impl ProxyStatusClient {
    pub fn new() -> Result<Self, Error> {
        // Pods are asked in plain HTTP, so this trusts nobody and needs no certificates.
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let tls = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(Error::setup)?
            .with_root_certificates(rustls::RootCertStore::empty())
            .with_no_client_auth();
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .no_proxy()
            .timeout(REQUEST_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none())
            .build()
            .map_err(Error::setup)?;
        Ok(Self(client))
    }

    /// Returns a pod's status, or `None` if it does not answer.
    pub async fn status(&self, pod: &ProxyPod) -> Option<ProxyStatus> {
        let mut response = self.get(pod, "/status").await?;
        let first_piece = response.chunk().await.ok()??;
        serde_json::from_slice(&first_piece).ok()
    }

    /// Returns what a pod has counted of a canary, or `None` if it does not answer quickly.
    pub async fn tally(&self, pod: &ProxyPod) -> Option<Tally> {
        let status = tokio::time::timeout(TALLY_TIMEOUT, self.status(pod)).await;
        status.ok()??.canary
    }

    /// Returns the alerts that any of these pods knows of, and the first trouble of each sort.
    pub async fn limits(&self, pods: &[ProxyPod]) -> LimitsReport {
        let reports = join_all(pods.iter().map(|pod| self.limits_of(pod))).await;
        let mut merged = LimitsReport::default();
        for report in reports.into_iter().flatten() {
            merged.crossings.extend(report.crossings);
            merged.redis_error = merged.redis_error.or(report.redis_error);
            merged.log_error = merged.log_error.or(report.log_error);
            merged.log_warning = merged.log_warning.or(report.log_warning);
        }
        merged
    }

    async fn limits_of(&self, pod: &ProxyPod) -> Option<LimitsReport> {
        let mut response = self.get(pod, "/limits").await?;
        let mut body = Vec::new();
        while body.len() < MAX_LIMITS_REPORT
            && let Some(piece) = response.chunk().await.ok()?
        {
            body.extend_from_slice(&piece);
        }
        serde_json::from_slice(&body).ok()
    }

    async fn get(&self, pod: &ProxyPod, path: &str) -> Option<reqwest::Response> {
        let address = SocketAddr::new(pod.serving_address()?, METRICS_PORT);
        let request = self.0.get(format!("http://{address}{path}"));
        request.send().await.ok()
    }
}
