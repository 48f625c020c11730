//! A transport whose providers do what a test's script says, and short ways to build requests.

use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, stream};
use penstock_engine::*;
use serde_json::Value;

pub const ANSWER: &str = concat!(
    r#"{"choices": [{"message": {"content": "hi"}}], "#,
    r#""usage": {"prompt_tokens": 3, "completion_tokens": 2}}"#
);
pub const CHUNK: &str = "data: {\"choices\": [{\"delta\": {\"content\": \"hi\"}}]}\n\n";

/// What a provider does with a request.
pub enum Behaviour {
    Reply(u16, Vec<(&'static str, &'static str)>, String),
    /// These pieces, and then the end or else silence.
    Events(Vec<Vec<u8>>, bool),
    Stall,
}

/// Returns a reply with this status, whose body is an answer or an error to match.
pub fn status(status: u16) -> Behaviour {
    let body = match status {
        200 => ANSWER,
        _ => r#"{"error": {"message": "no"}}"#,
    };
    Behaviour::Reply(status, vec![], body.into())
}

pub fn events(text: &str, ends: bool) -> Behaviour {
    Behaviour::Events(vec![text.into()], ends)
}

#[derive(Default)]
pub struct Log {
    pub requests: Mutex<Vec<HttpRequest>>,
    pub reports: Mutex<Vec<Report>>,
}

impl Log {
    /// Returns the host of each request since the last call.
    pub fn hosts(&self) -> Vec<String> {
        self.requests
            .lock()
            .unwrap()
            .drain(..)
            .map(|request| request.url.host_str().unwrap().to_owned())
            .collect()
    }
}

impl Hooks for Log {
    fn request_finished(&self, report: &Report) {
        self.reports.lock().unwrap().push(report.clone());
    }
}

struct ScriptedTransport<F> {
    script: F,
    log: Arc<Log>,
}

impl<F: Fn(&str) -> Behaviour + Send + Sync> Transport for ScriptedTransport<F> {
    fn send(&self, request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Error>> {
        let behaviour = (self.script)(request.url.host_str().unwrap());
        self.log.requests.lock().unwrap().push(request);
        Box::pin(async move { Ok(respond(behaviour).await) })
    }
}

async fn respond(behaviour: Behaviour) -> HttpResponse {
    let mut reply = http::Response::builder();
    match behaviour {
        Behaviour::Stall => std::future::pending().await,
        Behaviour::Reply(status, headers, body) => {
            for (name, value) in headers {
                reply = reply.header(name, value);
            }
            reply = reply.header("content-type", "application/json");
            reply.status(status).body(body.into()).unwrap()
        }
        Behaviour::Events(pieces, ends) => {
            let mut body = stream::iter(pieces).map(|piece| Ok(piece.into())).boxed();
            if !ends {
                body = body.chain(stream::pending()).boxed();
            }
            reply = reply.header("content-type", "text/event-stream");
            reply.body(Body::Stream(body)).unwrap()
        }
    }
}

/// Returns an engine whose providers, by host, do what the script says, and the log of its calls.
pub fn engine(script: impl Fn(&str) -> Behaviour + Send + Sync + 'static) -> (Engine, Arc<Log>) {
    let log = Arc::new(Log::default());
    let transport = ScriptedTransport {
        script,
        log: log.clone(),
    };
    let engine = Engine::builder()
        .builtin_drivers()
        .transport(transport)
        .hooks(log.clone())
        .build();
    (engine, log)
}

pub fn target(host: &str) -> Target {
    Target::new(Provider::new(host, ProviderType::OpenAI, &format!("http://{host}")).unwrap())
}

/// Returns a pool that tries these hosts in order.
pub fn chain(hosts: &[&str]) -> Pool {
    Pool::new(Strategy::Fallback, hosts.iter().map(|host| target(host)))
}

pub fn chat(body: Value) -> Request {
    Request::new(
        Api::ChatCompletions,
        Payload::json(body.to_string().into()).unwrap(),
    )
}
