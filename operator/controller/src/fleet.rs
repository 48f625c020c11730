//! Asks the proxies which revision they serve. Once all have the newest, nobody is asked.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use penstock_compiler::Observed;
use penstock_compiler::children::METRICS_PORT;
use penstock_compiler::status::Fleet;
use penstock_snapshot::{Counts, LimitsReport, Tally};
use serde::Deserialize;

use crate::Error;
use crate::pods::ProxyPod;

pub(crate) struct Surveyor(reqwest::Client);

/// A proxy's `/status`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Answer {
    pub version: String,
    revision: u64,
    canary: Option<Tally>,
    /// Why it cannot read the newest snapshot.
    pub error: Option<String>,
    /// Whether revocations of keys reach it even then. The first release did not say, and they did not.
    #[serde(default)]
    pub keys_current: bool,
}

/// What each pod last said, by its uid.
pub(crate) type Heard = HashMap<String, Answer>;

/// What each pod last counted of a canary, by its uid. A pod that has gone still counts.
pub(crate) type Tallies = HashMap<String, Tally>;

/// A pod that is slow to answer must not hold up a change.
const TALLY_TIMEOUT: Duration = Duration::from_millis(400);

const MAX_REPORT: usize = 16 << 20;

impl Surveyor {
    pub fn new() -> Result<Self, Error> {
        // Pods are asked in plain HTTP, so this trusts nobody and needs no certificates in the image.
        let tls = rustls::ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::Setup(error.to_string()))?
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .no_proxy()
            .timeout(Duration::from_secs(1));
        client
            .redirect(reqwest::redirect::Policy::none())
            .build()
            .map(Self)
            .map_err(|error| Error::Setup(error.to_string()))
    }

    /// Asks the pods that are not known to serve their Gateway's revision. Returns whether any is still behind.
    pub async fn survey(
        &self,
        pods: &[ProxyPod],
        revisions: &BTreeMap<String, u64>,
        heard: &mut Heard,
    ) -> bool {
        heard.retain(|uid, _| pods.iter().any(|pod| pod.uid == *uid));
        // One in trouble is asked again whatever it serves, or its recovery would go unheard.
        let is_behind = |pod: &ProxyPod, heard: &Heard| {
            heard
                .get(&pod.uid)
                .filter(|it| it.error.is_none())
                .map(|it| &it.revision)
                < revisions.get(&pod.gateway)
        };
        let questions: Vec<_> = pods
            .iter()
            .filter(|pod| is_behind(pod, heard))
            .map(|pod| self.ask(pod))
            .collect();
        heard.extend(join_all(questions).await.into_iter().flatten());
        pods.iter().any(|pod| is_behind(pod, heard))
    }

    /// Asks every pod how a canary is going.
    pub async fn observe(&self, pods: &[ProxyPod], trial: u64, tallies: &mut Tallies) -> Observed {
        let answers = join_all(
            pods.iter()
                .map(|pod| tokio::time::timeout(TALLY_TIMEOUT, self.ask(pod))),
        )
        .await;
        let fresh = answers
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|(uid, answer)| Some((uid, answer.canary?)));
        let fresh: Vec<_> = fresh.filter(|(_, tally)| tally.trial == trial).collect();
        let complete = !pods.is_empty() && fresh.len() == pods.len();
        tallies.retain(|_, tally| tally.trial == trial);
        tallies.extend(fresh);
        let sum = |side: fn(&Tally) -> Counts| {
            tallies
                .values()
                .map(side)
                .fold(Counts::default(), |a, b| a.combine(b, u64::saturating_add))
        };
        Observed {
            tally: Tally {
                trial,
                stable: sum(|it| it.stable),
                canary: sum(|it| it.canary),
            },
            complete,
            ..Observed::default()
        }
    }

    /// The alerts that any pod knows of, and the trouble of one that cannot use Redis.
    pub async fn limits(&self, pods: &[ProxyPod]) -> LimitsReport {
        let ask = async |pod: &ProxyPod| {
            let url = format!(
                "http://{}/limits",
                SocketAddr::new(pod.serving_address()?, METRICS_PORT)
            );
            let (mut reply, mut body) = (self.0.get(url).send().await.ok()?, Vec::new());
            while let Some(piece) = reply
                .chunk()
                .await
                .ok()?
                .filter(|_| body.len() < MAX_REPORT)
            {
                body.extend_from_slice(&piece);
            }
            serde_json::from_slice::<LimitsReport>(&body).ok()
        };
        let mut all = LimitsReport::default();
        for report in join_all(pods.iter().map(ask)).await.into_iter().flatten() {
            all.crossings.extend(report.crossings);
            all.redis_error = all.redis_error.or(report.redis_error);
            all.log_error = all.log_error.or(report.log_error);
            all.log_warning = all.log_warning.or(report.log_warning);
        }
        all
    }

    async fn ask(&self, pod: &ProxyPod) -> Option<(String, Answer)> {
        let url = format!(
            "http://{}/status",
            SocketAddr::new(pod.serving_address()?, METRICS_PORT)
        );
        let first_piece = self.0.get(url).send().await.ok()?.chunk().await.ok()??;
        Some((pod.uid.clone(), serde_json::from_slice(&first_piece).ok()?))
    }
}

/// What a Gateway's proxies serve, among these pods that get traffic.
pub(crate) fn fleet(gateway: &str, pods: &[ProxyPod], heard: &Heard) -> Fleet {
    let own = || pods.iter().filter(|pod| pod.gateway == gateway);
    if let Some(silent) = own().find(|pod| !heard.contains_key(&pod.uid)) {
        return Fleet::Unheard(silent.mesh);
    }
    own()
        .filter_map(|pod| heard.get(&pod.uid))
        .map(|answer| answer.revision)
        .min()
        .map_or(Fleet::Absent, Fleet::At)
}
