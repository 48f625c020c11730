//! A small gateway: any SDK that is pointed at it gets OpenAI if `OPENAI_API_KEY` is set, and the mock otherwise.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use penstock_engine::{
    Credential, Engine, Format, Hooks, Pool, Provider, ProviderType, Reply, Report, Request,
    Strategy, Target,
};

struct Log;

impl Hooks for Log {
    fn request_finished(&self, report: &Report) {
        println!(
            "{} {} in {:?}, {:?}",
            report.request_id,
            report.outcome.as_str(),
            report.latency,
            report.usage
        );
    }
}

async fn serve(State(engine): State<Engine>, head: Parts, body: Bytes) -> impl IntoResponse {
    let request = match Request::from_http(axum::http::Request::from_parts(head, body)) {
        Ok(request) => request,
        Err(error) => return error.into_response(Format::OpenAI),
    };
    let format = request.api.format();
    engine
        .send("default", request)
        .await
        .map_or_else(|error| error.into_response(format), Reply::into_response)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut targets = Vec::new();
    if let Ok(key) = std::env::var("OPENAI_API_KEY") {
        let openai = Provider::new("openai", ProviderType::OpenAI, "https://api.openai.com/v1")?;
        targets.push(Target::new(openai).credential(Credential::key(key)));
    }
    targets.push(Target::new(Provider::mock("mock")));

    let engine = Engine::builder()
        .builtin_drivers()
        .hooks(Arc::new(Log))
        .build();
    engine.upsert_pool("default", Pool::new(Strategy::Fallback, targets));

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:4000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("http://{}/v1", listener.local_addr()?);
    Ok(axum::serve(
        listener,
        axum::Router::new().fallback(serve).with_state(engine),
    )
    .await?)
}
