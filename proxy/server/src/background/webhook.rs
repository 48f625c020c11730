//! Posts alerts to the Gateway's webhook, signed as Standard Webhooks describes.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use aws_lc_rs::{digest, hmac};
use backon::{BackoffBuilder, ExponentialBuilder};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};
use jiff::Timestamp;
use penstock_engine::{HttpRequest, ReqwestTransport, Transport};
use penstock_jobs::Job;
use penstock_snapshot::{self as snapshot, Credentials, LimitAlert, Usd};
use prometheus::{IntCounterVec, Opts, Registry};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};
use tokio::sync::mpsc;

const MAX_QUEUED_ALERTS: usize = 4096;
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
/// With waits that double from a second, this many take about a minute.
const MAX_RETRIES: usize = 6;

pub(crate) struct Webhook {
    receiver: Arc<ArcSwapOption<Receiver>>,
    queue: OnceLock<mpsc::Sender<Value>>,
    deliveries: IntCounterVec,
}

struct Receiver {
    /// The URL is a secret, since anyone who has that of a Slack webhook can post to it.
    url: SecretString,
    signing_key: Option<hmac::Key>,
    /// The Gateway that the alerts are from.
    sender: String,
}

impl Webhook {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let options = Opts::new(
            "penstock_webhook_deliveries_total",
            "Alerts that were posted to the webhook.",
        );
        let deliveries = IntCounterVec::new(options, &["result"])?;
        registry.register(Box::new(deliveries.clone()))?;
        Ok(Self {
            receiver: Arc::default(),
            queue: OnceLock::new(),
            deliveries,
        })
    }

    pub fn configure(&self, settings: Option<&snapshot::Webhook>, credentials: &Credentials) {
        let receiver = settings.and_then(|settings| Receiver::new(settings, credentials));
        self.receiver.store(receiver.map(Arc::new));
    }

    pub fn send_budget_alert(&self, crossing: &LimitAlert) {
        let (scope, name) = crossing.subject.parts();
        let amount = if crossing.limit.counts_usd() {
            Usd(crossing.amount).to_string()
        } else {
            crossing.amount.to_string()
        };
        let resets = crossing
            .resets
            .and_then(|at| Timestamp::from_millisecond(at).ok());
        self.send(json!({
            "text": crossing.to_string(),
            "type": "budget.threshold",
            "scope": scope,
            "name": name,
            "limit": crossing.limit.name(),
            "amount": amount,
            "percent": crossing.percent,
            "resets": resets.map(|time| time.to_string()),
        }));
    }

    /// Logs an alert and queues it, without waiting. Slack shows its `text`.
    pub fn send(&self, alert: Value) {
        tracing::warn!(alert = alert["text"].as_str(), "alert");
        if self.receiver.load().is_none() {
            return;
        }
        let queue = self.queue.get_or_init(|| self.start_job());
        if queue.try_send(alert).is_err() {
            self.deliveries.with_label_values(&["failed"]).inc();
        }
    }

    fn start_job(&self) -> mpsc::Sender<Value> {
        let (queue, mut alerts) = mpsc::channel(MAX_QUEUED_ALERTS);
        let receiver = self.receiver.clone();
        let deliveries = self.deliveries.clone();
        Job::optional("webhook").spawn(async move || {
            let transport = ReqwestTransport::default();
            while let Some(alert) = alerts.recv().await {
                match deliver(&transport, &receiver, &alert).await {
                    Ok(()) => deliveries.with_label_values(&["delivered"]).inc(),
                    Err(error) => {
                        deliveries.with_label_values(&["failed"]).inc();
                        tracing::error!(error, "cannot deliver an alert");
                    }
                }
            }
            Ok(())
        });
        queue
    }
}

/// Each attempt goes to the receiver of that moment, so a URL that is corrected takes effect.
async fn deliver(
    transport: &ReqwestTransport,
    receiver: &ArcSwapOption<Receiver>,
    alert: &Value,
) -> Result<(), String> {
    let mut waits = ExponentialBuilder::new()
        .with_max_times(MAX_RETRIES)
        .build();
    loop {
        let request = receiver
            .load_full()
            .and_then(|receiver| receiver.request(alert.clone(), Timestamp::now()))
            .ok_or("there is no webhook")?;
        let failure = match tokio::time::timeout(ATTEMPT_TIMEOUT, transport.send(request)).await {
            Ok(Ok(reply)) if reply.status().is_success() => return Ok(()),
            Ok(Ok(reply)) => format!("the webhook answered {}", reply.status()),
            Ok(Err(_)) | Err(_) => "the webhook could not be reached".to_owned(),
        };
        match waits.next() {
            Some(wait) => tokio::time::sleep(wait).await,
            None => return Err(failure),
        }
    }
}

impl Receiver {
    /// Returns `None` if a Secret is missing. An alert is never sent unsigned for want of its key.
    fn new(settings: &snapshot::Webhook, credentials: &Credentials) -> Option<Self> {
        let signing_key = match &settings.signing_key {
            Some(key) => Some(signing_key(credentials.get(&key.id())?.expose_secret())),
            None => None,
        };
        Some(Self {
            url: credentials.get(&settings.url.id())?.clone(),
            signing_key,
            sender: settings.sender.clone(),
        })
    }

    fn request(&self, mut alert: Value, now: Timestamp) -> Option<HttpRequest> {
        alert["text"] = format!("Penstock {}: {}", self.sender, alert["text"].as_str()?).into();
        alert["gateway"] = self.sender.as_str().into();
        let body = alert.to_string();
        // The id is the same for the same alert, so that a receiver can drop a repeat.
        let hash = digest::digest(&digest::SHA256, body.as_bytes());
        let id = format!("msg_{}", hex::encode(&hash.as_ref()[..16]));
        let timestamp = now.as_second();

        let url = self.url.expose_secret().parse().ok()?;
        let mut request = HttpRequest::new(Method::POST, url, body.clone());
        let headers = &mut request.headers;
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert("webhook-id", id.parse().ok()?);
        headers.insert("webhook-timestamp", timestamp.into());
        if let Some(key) = &self.signing_key {
            let tag = hmac::sign(key, format!("{id}.{timestamp}.{body}").as_bytes());
            let signature = format!("v1,{}", BASE64_STANDARD.encode(tag));
            headers.insert("webhook-signature", signature.parse().ok()?);
        }
        Some(request)
    }
}

/// A secret in the standard's own form is `whsec_` and Base64. Any other is used as it is.
fn signing_key(secret: &str) -> hmac::Key {
    let encoded = secret.strip_prefix("whsec_");
    let decoded = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
    hmac::Key::new(
        hmac::HMAC_SHA256,
        decoded.as_deref().unwrap_or(secret.as_bytes()),
    )
}
