//! Posts alerts to the Gateway's webhook, signed as Standard Webhooks describes.

use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use aws_lc_rs::{digest, hmac};
use backon::{BackoffBuilder, ExponentialBuilder};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{HeaderValue, Method};
use jiff::Timestamp;
use penstock_engine::{HttpRequest, ReqwestTransport, Transport};
use penstock_snapshot::{Credentials, Crossing, Usd, Webhook};
use prometheus::IntCounterVec;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

const WAITING: usize = 4096;
const TIMEOUT: Duration = Duration::from_secs(10);
/// With waits that double from a second, about a minute.
const RETRIES: usize = 6;

pub(crate) struct Alerts {
    receiver: Arc<ArcSwapOption<Receiver>>,
    queue: OnceLock<mpsc::SyncSender<Value>>,
    /// By `result`.
    deliveries: IntCounterVec,
}

struct Receiver {
    /// Anyone who has a Slack webhook's URL can post to it.
    url: SecretString,
    key: Option<hmac::Key>,
    sender: String,
}

impl Alerts {
    pub fn new(deliveries: IntCounterVec) -> Self {
        Self {
            receiver: Arc::default(),
            queue: OnceLock::new(),
            deliveries,
        }
    }

    pub fn configure(&self, webhook: Option<&Webhook>, credentials: &Credentials) {
        let receiver = |Webhook {
                            url,
                            signing_key,
                            sender,
                        }: &Webhook| {
            let key = match signing_key {
                Some(key) => Some(signing(credentials.get(&key.id())?.expose_secret())),
                None => None,
            };
            Some(Arc::new(Receiver {
                url: credentials.get(&url.id())?.clone(),
                key,
                sender: sender.clone(),
            }))
        };
        self.receiver.store(webhook.and_then(receiver));
    }

    pub fn budget(&self, crossing: &Crossing) {
        let (
            Crossing {
                limit,
                amount,
                percent,
                resets,
                ..
            },
            (scope, name),
        ) = (crossing, crossing.subject.parts());
        let amount = if limit.counts_usd() {
            Usd(*amount).to_string()
        } else {
            amount.to_string()
        };
        let resets = resets
            .and_then(|at| Timestamp::from_millisecond(at).ok())
            .map(|at| at.to_string());
        self.send(json!({
            "text": crossing.to_string(), "type": "budget.threshold", "scope": scope, "name": name,
            "limit": limit.name(), "amount": amount, "percent": percent, "resets": resets,
        }));
    }

    /// It never waits. Slack shows the alert's `text`.
    pub fn send(&self, alert: Value) {
        tracing::warn!(alert = alert["text"].as_str(), "alert");
        if self.receiver.load().is_some()
            && self
                .queue
                .get_or_init(|| self.start())
                .try_send(alert)
                .is_err()
        {
            self.deliveries.with_label_values(&["failed"]).inc();
        }
    }

    fn start(&self) -> mpsc::SyncSender<Value> {
        let (queue, alerts) = mpsc::sync_channel(WAITING);
        let (receiver, deliveries) = (self.receiver.clone(), self.deliveries.clone());
        let work = move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let transport = ReqwestTransport::default();
            for alert in alerts {
                let result = runtime.block_on(deliver(&transport, &receiver, alert));
                deliveries
                    .with_label_values(&[if result.is_ok() {
                        "delivered"
                    } else {
                        "failed"
                    }])
                    .inc();
                if let Err(error) = result {
                    tracing::error!(error, "cannot deliver an alert");
                }
            }
            std::io::Result::Ok(())
        };
        drop(
            std::thread::Builder::new()
                .name("alerts".into())
                .spawn(work),
        );
        queue
    }
}

fn signing(secret: &str) -> hmac::Key {
    let decoded = secret
        .strip_prefix("whsec_")
        .and_then(|rest| BASE64_STANDARD.decode(rest).ok());
    hmac::Key::new(
        hmac::HMAC_SHA256,
        decoded.as_deref().unwrap_or(secret.as_bytes()),
    )
}

async fn deliver(
    transport: &ReqwestTransport,
    receiver: &ArcSwapOption<Receiver>,
    alert: Value,
) -> Result<(), String> {
    let mut waits = ExponentialBuilder::new().with_max_times(RETRIES).build();
    loop {
        let request = receiver
            .load()
            .as_ref()
            .and_then(|it| it.request(alert.clone()))
            .ok_or("there is no webhook")?;
        let why = match tokio::time::timeout(TIMEOUT, transport.send(request)).await {
            Ok(Ok(reply)) if reply.status().is_success() => return Ok(()),
            Ok(Ok(reply)) => format!("the webhook answered {}", reply.status()),
            Ok(Err(_)) | Err(_) => "the webhook could not be reached".to_owned(),
        };
        tokio::time::sleep(waits.next().ok_or(why)?).await;
    }
}

impl Receiver {
    fn request(&self, mut alert: Value) -> Option<HttpRequest> {
        alert["text"] = format!("Penstock {}: {}", self.sender, alert["text"].as_str()?).into();
        alert["gateway"] = self.sender.as_str().into();
        let (body, time) = (alert.to_string(), Timestamp::now().as_second());
        // The same for the same alert, so that a receiver can drop a repeat.
        let id = format!(
            "msg_{}",
            hex::encode(&digest::digest(&digest::SHA256, body.as_bytes()).as_ref()[..16])
        );
        let signature = self
            .key
            .as_ref()
            .map(|key| hmac::sign(key, format!("{id}.{time}.{body}").as_bytes()));
        let mut request = HttpRequest::new(
            Method::POST,
            self.url.expose_secret().parse().ok()?,
            Bytes::from(body),
        );
        let headers = [
            ("content-type", Some("application/json".to_owned())),
            ("webhook-id", Some(id)),
            ("webhook-timestamp", Some(time.to_string())),
            (
                "webhook-signature",
                signature.map(|tag| format!("v1,{}", BASE64_STANDARD.encode(tag))),
            ),
        ];
        for (name, value) in headers
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
        {
            request
                .headers
                .insert(name, HeaderValue::try_from(value).ok()?);
        }
        Some(request)
    }
}
