//! A whole proxy in the test's process, without a socket. Its log is a real SQLite file.
//!
//! A test edits a [`Setup`], starts it, and calls the pipeline as the listener would.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Request, Response, request};
use http_body_util::BodyExt;
use penstock_engine::{
    BoxFuture, Engine, Error, HttpRequest, HttpResponse, ProviderType, ReplyBody, Transport,
    Upstream,
};
use penstock_ledger::Filter;
use penstock_meter::LimitUsage;
use penstock_record::Record;
use penstock_snapshot::{
    Cache, Classifier, Credentials, DEFAULT_NAME, Endpoint, Function, Key, Limit, Limits, Price,
    Provider, Rate, Rates, Retry, Route, Routing, SecretKey, Snapshot, Step, Strategy, Target,
    TokenHash,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{LocalStorage, Proxy, pipeline};

/// The token of the key `app`.
pub const TOKEN: &str = "the-token-of-the-app";
pub const CHAT: &str = "/v1/chat/completions";
/// Every reply of a provider reports 10 tokens in and 5 out, and each costs a millionth of a
/// dollar.
pub const CALL_COST: u64 = 15_000;

/// A configuration. It starts with the key `app`, and the Route `chat` to the Provider `llm`.
#[derive(Clone)]
pub struct Setup {
    pub routing: Routing,
    pub keys: Vec<Key>,
    pub has_log: bool,
}

impl Setup {
    pub fn new() -> Self {
        let mut setup = Self {
            routing: Routing::default(),
            keys: vec![Key {
                name: "app".into(),
                hash: TokenHash::of(TOKEN.as_bytes()),
                ..Key::default()
            }],
            has_log: true,
        };
        setup.routing.policy.max_retries = 0;
        setup.routing.credentials.insert(vendor_key().id());
        setup.add_route("chat", Endpoint::Chat, "llm");
        setup
    }

    pub fn key(&mut self) -> &mut Key {
        &mut self.keys[0]
    }

    pub fn limit_key(&mut self, limit: Limit, amount: u64) {
        self.key().limits.amounts.insert(limit, amount);
    }

    /// Adds a Route that takes the model of its own name, and asks its Provider for `m`.
    pub fn add_route(&mut self, name: &str, endpoint: Endpoint, provider: &str) {
        let route = Route {
            project: None,
            endpoint,
            models: vec![penstock_snapshot::ModelPattern::new(name)],
            steps: self.steps_to(provider),
            retry: Retry::default(),
            semantic: None,
        };
        self.routing.routes.insert(name.into(), route);
    }

    /// Has the Provider `judge` score every request. It takes the word "attack" for one.
    pub fn add_classifier(&mut self) -> &mut Classifier {
        let function = Function {
            project: None,
            endpoint: Endpoint::Chat,
            steps: self.steps_to("judge"),
            retry: Retry::default(),
            semantic: None,
        };
        self.routing.functions.insert("firewall".into(), function);
        self.routing.policy.firewall.classifier.insert(Classifier {
            function: "firewall".into(),
            instructions: None,
            threshold: 500_000,
            blocks: true,
            timeout: Duration::from_secs(60),
            fail_open: false,
            verdict_ttl: Duration::from_secs(600),
        })
    }

    pub fn add_cache(&mut self) -> &mut Cache {
        self.routing.policy.cache.insert(Cache {
            always: true,
            ttl: Duration::from_secs(600),
            max_ttl: Duration::from_secs(600),
            max_entry_size: 1 << 16,
            memory: 1 << 20,
            encryption_key: None,
        })
    }

    pub fn provider(&mut self, name: &str) -> &mut Provider {
        let per_token = Rate(1_000_000);
        let price = Price {
            rates: Rates {
                input: per_token,
                output: per_token,
                ..Rates::default()
            },
            ..Price::default()
        };
        let url = format!("http://{name}.test/v1").parse().unwrap();
        self.routing
            .providers
            .entry(name.into())
            .or_insert(Provider {
                upstream: Upstream::new(ProviderType::OpenAI, url),
                credential: Some(vendor_key()),
                ca: None,
                sign_in: None,
                managed: true,
                route_prefix: Some(format!("/{name}")),
                fallback: Vec::new(),
                suspended: false,
                models: vec!["m".into()],
                prices: [("m".into(), price)].into(),
            })
    }

    fn steps_to(&mut self, provider: &str) -> Vec<Step> {
        self.provider(provider);
        let target = Target {
            provider: provider.into(),
            weight: 1,
            model: Some("m".into()),
            credential: None,
            timeout: None,
            variant: None,
            params: Default::default(),
        };
        vec![Step {
            strategy: Strategy::Fallback,
            targets: vec![target],
        }]
    }

    pub fn start(&self) -> TestProxy {
        let proxy = TestProxy::without_snapshot(self.has_log);
        proxy.load(self);
        proxy
    }
}

fn vendor_key() -> SecretKey {
    SecretKey {
        name: "vendor".into(),
        key: "API_KEY".into(),
    }
}

pub fn limits(limit: Limit, amount: u64) -> Limits {
    Limits {
        amounts: [(limit, amount)].into(),
        ..Limits::default()
    }
}

pub struct TestProxy {
    pub proxy: Arc<Proxy>,
    providers: FakeProviders,
    _folder: TempDir,
}

impl TestProxy {
    pub fn without_snapshot(has_log: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let data_dir = LocalStorage {
            path: folder.path().to_owned(),
            always_logs: has_log,
        };
        let providers = FakeProviders::default();
        let engine = Engine::builder().transport(providers.clone());
        Self {
            proxy: Proxy::with_engine(data_dir, engine).unwrap(),
            providers,
            _folder: folder,
        }
    }

    pub fn load(&self, setup: &Setup) {
        let snapshot = Snapshot {
            revision: 1,
            routing: setup.routing.clone(),
            keys: setup.keys.clone(),
        };
        let credentials = Credentials::from([(vendor_key().id(), "the-vendors-key".into())]);
        self.proxy.load(&snapshot, &credentials);
    }

    /// Returns as soon as the response starts.
    pub async fn open(&self, request: request::Builder, body: &Value) -> Response<ReplyBody> {
        let body = match body {
            Value::Null => Body::empty(),
            json => Body::from(json.to_string()),
        };
        pipeline::handle(self.proxy.clone(), request.body(body).unwrap(), None).await
    }

    pub async fn send(&self, request: request::Builder, body: &Value) -> Answer {
        Answer::read(self.open(request, body).await).await
    }

    /// Asks the Route `chat` with the key `app`.
    pub async fn ask(&self, text: &str) -> Answer {
        self.send(post(CHAT), &prompt(text)).await
    }

    /// Has the providers give these replies to the next attempts, in place of any earlier script.
    pub fn script(&self, replies: impl IntoIterator<Item = BoxFuture<'static, HttpResponse>>) {
        *self.providers.script.lock().unwrap() = replies.into_iter().collect();
    }

    /// Returns what the providers have been sent.
    pub fn sent(&self) -> Vec<SentRequest> {
        self.providers.sent.lock().unwrap().clone()
    }

    pub fn providers_called(&self) -> Vec<String> {
        self.sent().into_iter().map(|sent| sent.provider).collect()
    }

    /// Returns the records of the Gateway's own organisation, in no particular order.
    pub async fn records(&self) -> Vec<Record> {
        let ledger = &self.proxy.ledger;
        ledger.flush().await;
        let store = ledger.store().unwrap();
        let filter = Filter::org(DEFAULT_NAME);
        let mut records = Vec::new();
        for listed in store.newest(&filter, None, 100).await.unwrap() {
            records.push(store.get(&filter, &listed.id).await.unwrap().unwrap());
        }
        records
    }

    pub async fn record_of(&self, answer: &Answer) -> Record {
        let id = answer.header("x-penstock-request-id").unwrap();
        let mut records = self.records().await.into_iter();
        records.find(|record| record.id == id).unwrap()
    }

    /// Returns how this limit stands, in the first account that has it.
    pub fn usage_of(&self, limit: Limit) -> LimitUsage {
        let accounts = self.proxy.accounts().into_iter();
        let mut limits = accounts.flat_map(|account| account.limits);
        limits.find(|usage| usage.limit == limit).unwrap()
    }
}

/// Starts a request with the key `app`.
pub fn post(path: &str) -> request::Builder {
    Request::post(path).header("authorization", format!("Bearer {TOKEN}"))
}

pub fn get(path: &str) -> request::Builder {
    post(path).method("GET")
}

pub fn prompt(text: &str) -> Value {
    json!({"model": "chat", "messages": [{"role": "user", "content": text}]})
}

pub fn streamed_prompt(text: &str) -> Value {
    let mut body = prompt(text);
    body["stream"] = true.into();
    body
}

/// A response that has been read to its end.
#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Answer {
    pub async fn read(response: Response<ReplyBody>) -> Self {
        let (head, body) = response.into_parts();
        let bytes = body.collect().await.unwrap().to_bytes();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            text: String::from_utf8(bytes.to_vec()).unwrap(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        Some(self.headers.get(name)?.to_str().unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap()
    }

    /// Returns the status, and after it the error's code if there is one: `429 rate_limited`.
    pub fn outcome(&self) -> String {
        let json: Value = serde_json::from_str(&self.text).unwrap_or_default();
        match json["error"]["code"].as_str() {
            Some(code) => format!("{} {code}", self.status),
            None => self.status.to_string(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct SentRequest {
    pub provider: String,
    pub url: String,
    pub headers: HeaderMap,
    pub body: String,
}

/// Answers in OpenAI's format. A prompt steers it with these words:
///
/// | Word | Effect |
/// | --- | --- |
/// | `outage` | The provider answers 503, and so does the judge |
/// | `stall` | `llm` goes silent: before a whole reply, or after the first event of a stream |
/// | `cut` | A stream breaks after its first event |
#[derive(Clone, Default)]
struct FakeProviders {
    sent: Arc<Mutex<Vec<SentRequest>>>,
    /// These replies come first, whatever the prompt says.
    script: Arc<Mutex<VecDeque<BoxFuture<'static, HttpResponse>>>>,
}

impl Transport for FakeProviders {
    fn send(&self, request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Error>> {
        async move {
            let pieces: Vec<Bytes> = request.body.into_stream().try_collect().await?;
            let sent = SentRequest {
                provider: request.url.host_str().unwrap().replace(".test", ""),
                url: request.url.to_string(),
                headers: request.headers,
                body: String::from_utf8(pieces.concat()).unwrap(),
            };
            self.sent.lock().unwrap().push(sent.clone());
            let scripted = self.script.lock().unwrap().pop_front();
            // A real provider never answers before other requests have had a turn.
            tokio::task::yield_now().await;
            match scripted {
                Some(reply) => Ok(reply.await),
                None => Ok(reply_to(&sent).await),
            }
        }
        .boxed()
    }
}

async fn reply_to(sent: &SentRequest) -> HttpResponse {
    let usage = json!({"prompt_tokens": 10, "completion_tokens": 5});
    let message =
        |content: &str| json!({"choices": [{"message": {"content": content}}], "usage": usage});
    let request: Value = serde_json::from_str(&sent.body).unwrap_or_default();
    let says = |word: &str| sent.body.contains(word);

    let (status, body) = if says("outage") {
        (503, json!({"error": {"message": "it is down"}}))
    } else if sent.provider == "judge" {
        let is_attack = request["messages"][1].to_string().contains("attack");
        (200, message(if is_attack { "0.9" } else { "0.1" }))
    } else if sent.url.ends_with("/embeddings") {
        let embedding = if says("cat") { [1, 0] } else { [0, 1] };
        (
            200,
            json!({"data": [{"embedding": embedding}], "usage": {"prompt_tokens": 15}}),
        )
    } else if request["stream"] == true {
        return event_stream(says("stall"), says("cut"), &usage);
    } else if says("stall") {
        return std::future::pending().await;
    } else {
        (200, message("hello"))
    };
    let response = Response::builder().status(status);
    let response = response.header("content-type", "application/json");
    response.body(body.to_string().into()).unwrap()
}

fn event_stream(stalls: bool, is_cut: bool, usage: &Value) -> HttpResponse {
    let event = |data: &dyn ToString| Ok(Bytes::from(format!("data: {}\n\n", data.to_string())));
    let first = event(&json!({"choices": [{"delta": {"content": "hello"}}]}));
    let rest = if stalls {
        stream::pending().boxed()
    } else if is_cut {
        stream::iter([Err(Error::new(502, "upstream_cut", "the reply broke off"))]).boxed()
    } else {
        let last = json!({"choices": [{"delta": {}, "finish_reason": "stop"}], "usage": usage});
        stream::iter([event(&last), event(&"[DONE]")]).boxed()
    };
    let later = stream::once(tokio::task::yield_now()).map(|()| Ok(Bytes::new()));
    let events = stream::iter([first]).chain(later).chain(rest).boxed();
    let response = Response::builder().header("content-type", "text/event-stream");
    response
        .body(penstock_engine::Body::Stream(events))
        .unwrap()
}
