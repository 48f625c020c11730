use std::sync::{Arc, Mutex};

use futures_util::{FutureExt, StreamExt, stream};
use penstock_engine::*;
use serde_json::Value;

pub const ANSWER: &str = r#"{"choices": [{"message": {"content": "hi"}}], "usage": {"prompt_tokens": 3, "completion_tokens": 2}}"#;
pub const CHUNK: &str = "data: {\"choices\": [{\"delta\": {\"content\": \"hi\"}}]}\n\n";

/// What a provider does with a request.
pub enum Play {
    Reply(u16, Vec<(&'static str, &'static str)>, String),
    /// These pieces, and then the end or else silence.
    Events(Vec<Vec<u8>>, bool),
    Stall,
}

pub fn status(status: u16) -> Play {
    Play::Reply(
        status,
        vec![],
        if status == 200 {
            ANSWER.into()
        } else {
            r#"{"error": {"message": "no"}}"#.into()
        },
    )
}

pub fn events(text: &str, ends: bool) -> Play {
    Play::Events(vec![text.into()], ends)
}

#[derive(Default)]
pub struct Log {
    pub requests: Mutex<Vec<HttpRequest>>,
    pub reports: Mutex<Vec<Report>>,
}

impl Log {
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

struct Script<F>(F, Arc<Log>);

impl<F: Fn(&str) -> Play + Send + Sync> Transport for Script<F> {
    fn send(&self, request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Error>> {
        let play = self.0(request.url.host_str().unwrap());
        self.1.requests.lock().unwrap().push(request);
        let reply = http::Response::builder();
        Box::pin(std::future::ready(play).then(async |play| match play {
            Play::Stall => std::future::pending().await,
            Play::Reply(status, headers, body) => {
                let reply = headers
                    .into_iter()
                    .fold(reply.status(status), |reply, (name, value)| {
                        reply.header(name, value)
                    });
                Ok(reply
                    .header("content-type", "application/json")
                    .body(body.into())
                    .unwrap())
            }
            Play::Events(pieces, ends) => {
                let rest = if ends {
                    stream::empty().boxed()
                } else {
                    stream::pending().boxed()
                };
                let body = stream::iter(pieces)
                    .map(|piece| Ok(piece.into()))
                    .chain(rest);
                Ok(reply
                    .header("content-type", "text/event-stream")
                    .body(Body::Stream(body.boxed()))
                    .unwrap())
            }
        }))
    }
}

/// An engine whose providers, by host, do what the script says.
pub fn engine(script: impl Fn(&str) -> Play + Send + Sync + 'static) -> (Engine, Arc<Log>) {
    let log = Arc::new(Log::default());
    (
        Engine::builder()
            .builtin_drivers()
            .transport(Script(script, log.clone()))
            .hooks(log.clone())
            .build(),
        log,
    )
}

pub fn target(host: &str) -> Target {
    Target::new(Provider::new(host, ProviderType::OpenAI, &format!("http://{host}")).unwrap())
}

pub fn chain(hosts: &[&str]) -> Pool {
    Pool::new(Strategy::Fallback, hosts.iter().map(|host| target(host)))
}

pub fn chat(body: Value) -> Request {
    Request::new(
        Api::ChatCompletions,
        Payload::json(body.to_string().into()).unwrap(),
    )
}
