//! What is counted of calls that are abandoned, cut, timed out or retried.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::Response;
use http_body_util::BodyExt;
use penstock_engine::{Body, Error, HttpResponse};
use penstock_snapshot::Limit;
use proptest::prelude::*;
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::testing::*;

/// Each report of usage is of this many tokens. All estimates in a test add up to less.
const REPORT: u64 = 1_000_000;
const PAUSE: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(1);

/// How a provider treats one attempt.
#[derive(Clone, Copy, Debug)]
enum Attempt {
    Answers,
    Fails,
    FailsWithUsage,
    /// It says that it is overloaded under status 200, together with its usage.
    FailsUnderStatus200,
    TimesOut,
    /// The connection breaks after this many pieces of the answer.
    BreaksAfter(usize),
}

/// When a caller goes away.
#[derive(Clone, Copy, Debug)]
enum Caller {
    ReadsAll,
    LeavesAfter(Duration),
    LeavesAtFinishReason,
}

#[derive(Clone, Debug)]
struct Call {
    streams: bool,
    attempts: Vec<Attempt>,
    caller: Caller,
}

fn call() -> impl Strategy<Value = Call> {
    let attempt = prop_oneof![
        Just(Attempt::Answers),
        Just(Attempt::Fails),
        Just(Attempt::FailsWithUsage),
        Just(Attempt::FailsUnderStatus200),
        Just(Attempt::TimesOut),
        (0..4usize).prop_map(Attempt::BreaksAfter),
    ];
    let caller = prop_oneof![
        Just(Caller::ReadsAll),
        Just(Caller::LeavesAtFinishReason),
        (0..120u64).prop_map(|tens| Caller::LeavesAfter(Duration::from_millis(tens * tens))),
    ];
    (any::<bool>(), prop::collection::vec(attempt, 3), caller).prop_map(
        |(streams, attempts, caller)| Call {
            streams,
            attempts,
            caller,
        },
    )
}

/// Returns the pieces of an answer's body.
fn pieces_of_answer(streams: bool) -> Vec<String> {
    let usage = json!({"prompt_tokens": 1, "completion_tokens": REPORT - 1});
    if !streams {
        return vec![json!({"choices": [{"message": {}}], "usage": usage}).to_string()];
    }
    let chunks = [
        json!({"choices": [{"delta": {"content": "42"}}]}).to_string(),
        json!({"choices": [{"delta": {}, "finish_reason": "stop"}]}).to_string(),
        json!({"choices": [], "usage": usage}).to_string(),
        "[DONE]".to_owned(),
    ];
    chunks.map(|data| format!("data: {data}\n\n")).into()
}

/// Makes the reply to an attempt. `reports` counts each usage that the gateway reads from it.
async fn reply(attempt: Attempt, streams: bool, reports: Arc<AtomicU64>) -> HttpResponse {
    let error = json!({"message": "it is overloaded", "code": 503});
    let with_usage = json!({"error": error, "usage": {"prompt_tokens": REPORT}});
    let mut status = 200;
    let mut pieces = pieces_of_answer(streams);
    let mut ending = None;
    match attempt {
        Attempt::Answers => {}
        Attempt::Fails => {
            status = 503;
            pieces = vec![json!({"error": error}).to_string()];
        }
        Attempt::FailsWithUsage => {
            status = 503;
            pieces = vec![with_usage.to_string()];
        }
        Attempt::FailsUnderStatus200 if streams => pieces = vec![format!("data: {with_usage}\n\n")],
        Attempt::FailsUnderStatus200 => pieces = vec![with_usage.to_string()],
        Attempt::TimesOut => std::future::pending().await,
        Attempt::BreaksAfter(count) => {
            // A whole reply that breaks off never gets as far as its usage.
            pieces.truncate(if streams { count } else { 0 });
            ending = Some(Err(Error::new(502, "upstream_cut", "the reply broke off")));
        }
    }

    let pieces = stream::iter(pieces).then(move |piece| {
        let reports = reports.clone();
        async move {
            sleep(PAUSE).await;
            if piece.contains("usage") {
                reports.fetch_add(1, Ordering::Relaxed);
            }
            Ok(Bytes::from(piece))
        }
    });
    let content_type = if streams && status == 200 {
        "text/event-stream"
    } else {
        "application/json"
    };
    Response::builder()
        .status(status)
        .header("content-type", content_type)
        .body(Body::Stream(pieces.chain(stream::iter(ending)).boxed()))
        .unwrap()
}

/// A proxy whose key may use any number of tokens, and that tries each call three times.
struct Meter {
    proxy: TestProxy,
    reports: Arc<AtomicU64>,
}

impl Meter {
    fn start() -> Self {
        let mut setup = Setup::new();
        setup.has_log = false;
        setup.limit_key(Limit::TokensPerDay, u64::from(u32::MAX));
        setup.routing.policy.timeout = TIMEOUT;
        setup.routing.policy.max_retries = 2;
        Self {
            proxy: setup.start(),
            reports: Arc::default(),
        }
    }

    async fn make(&self, call: &Call) {
        let replies = call.attempts.iter();
        self.proxy.script(
            replies.map(|attempt| reply(*attempt, call.streams, self.reports.clone()).boxed()),
        );
        let mut body = prompt("hi");
        body["stream"] = call.streams.into();
        body["max_tokens"] = 100.into();

        let read = async {
            let mut body = self.proxy.open(post(CHAT), &body).await.into_body();
            while let Some(frame) = body.frame().await {
                let piece = frame.unwrap().into_data().unwrap();
                let has_finish_reason = String::from_utf8_lossy(&piece).contains("finish_reason");
                if has_finish_reason && matches!(call.caller, Caller::LeavesAtFinishReason) {
                    break;
                }
            }
        };
        match call.caller {
            Caller::LeavesAfter(patience) => timeout(patience, read).await.unwrap_or_default(),
            Caller::ReadsAll | Caller::LeavesAtFinishReason => read.await,
        }
        while self.proxy.usage_of(Limit::TokensPerDay).held > 0 {
            sleep(PAUSE).await;
        }
    }

    fn counted(&self) -> u64 {
        self.proxy.usage_of(Limit::TokensPerDay).used
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn what_is_counted_is_at_least_what_was_reported_and_once(
        calls in prop::collection::vec(call(), 1..8),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let _in_runtime = runtime.enter();
        let meter = Meter::start();
        for call in &calls {
            runtime.block_on(meter.make(call));
            let reports = meter.reports.load(Ordering::Relaxed);
            prop_assert_eq!(meter.counted() / REPORT, reports, "after {:?}", call);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_leaves_at_the_finish_reason_pays_for_the_whole_answer() {
    let meter = Meter::start();
    let call = Call {
        streams: true,
        attempts: vec![Attempt::Answers],
        caller: Caller::LeavesAtFinishReason,
    };
    meter.make(&call).await;
    assert_eq!(meter.counted(), REPORT);
}

#[tokio::test(start_paused = true)]
async fn each_attempt_that_times_out_costs_its_input_and_unless_streamed_its_held_output() {
    for (streams, output) in [(false, 100), (true, 0)] {
        let meter = Meter::start();
        let call = Call {
            streams,
            attempts: vec![Attempt::TimesOut, Attempt::Fails, Attempt::TimesOut],
            caller: Caller::ReadsAll,
        };
        meter.make(&call).await;
        // The body has 92 or 93 bytes.
        let input = meter.counted() / 2 - output;
        assert!((23..=24).contains(&input), "{input}");
    }
}
