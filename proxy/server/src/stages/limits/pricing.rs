//! What a call to a model is expected to cost, and what it did cost.

use std::sync::Arc;

use bytes::Bytes;
use memchr::memmem;
use penstock_engine::{Api, Error, Outcome, Report, Usage};
use penstock_meter::{Prices, cost};
use penstock_protocol::Metering;
use penstock_snapshot::{Price, Usd};
use penstock_translate::count;

use crate::calls::ModelCall;
use crate::config::ActiveConfig;

/// The most output that is held for one choice, unless the policy says otherwise.
const DEFAULT_HELD_OUTPUT: u32 = 4096;
/// OpenAI takes no larger `n`.
const MAX_CHOICES: u64 = 128;
const BYTES_PER_TOKEN: u64 = 4;
/// A body up to this size is estimated as text, whatever it holds.
const MAX_SIZE_WITHOUT_MEDIA: usize = 4096;

/// What pricing needs to know of a call, once the engine has taken its request.
pub(super) struct Pricing {
    prices: Arc<Prices>,
    api: Api,
    service_tier: Option<ServiceTier>,
    streams: bool,
    input: Input,
    /// The output that the call may have, up to the most that is held.
    held_output: u64,
}

/// The `service_tier` that a request asks for.
struct ServiceTier {
    name: String,
    /// The Providers that get the field. Translation leaves it out for the others.
    providers: Vec<Arc<str>>,
}

enum Input {
    Text {
        bytes: u64,
    },
    /// A body with images or files, whose size says nothing about its tokens.
    Media(Bytes),
}

/// What a call used.
#[derive(Clone, Copy, Default)]
pub(crate) struct Charge {
    pub usage: Usage,
    /// This is `None` for a model without a price.
    pub cost: Option<Usd>,
    /// Whether any of the usage is a guess, since the provider did not report it.
    pub is_estimated: bool,
}

impl Pricing {
    /// Returns `None` for a call that uses no tokens.
    pub fn of(config: &ActiveConfig, call: &ModelCall<'_>) -> Option<Self> {
        let api = call.request.api;
        let payload = &call.request.payload;
        let body = payload.bytes();
        let text = Input::Text {
            bytes: body.len() as u64,
        };
        let (input, held_output) = match api.metering() {
            Metering::Free => return None,
            Metering::InputAndOutput if has_media(body) => {
                (Input::Media(body.clone()), held_output(config, call))
            }
            Metering::InputAndOutput => (text, held_output(config, call)),
            Metering::Input => (text, 0),
            Metering::Reported => (Input::Text { bytes: 0 }, 0),
        };

        let service_tier = payload.get("service_tier").map(|name| {
            let native = call
                .pool
                .providers()
                .filter(|provider| provider.speaks(api));
            ServiceTier {
                name,
                providers: native.map(|provider| provider.name().clone()).collect(),
            }
        });
        Some(Self {
            prices: config.prices.clone(),
            api,
            service_tier,
            streams: payload.streams(api),
            input,
            held_output,
        })
    }

    /// Returns the tokens that are held while the call runs.
    pub fn held_usage(&self) -> Usage {
        let mut usage = Usage::default();
        // The third on top is for text that packs badly, and for cache writes.
        usage.input = self.input.tokens() * 4 / 3;
        usage.output = self.held_output;
        usage
    }

    /// Returns the cost of the held tokens at the dearest target.
    ///
    /// It also bars the targets that have no price, and fails if that leaves none.
    pub fn highest_cost(&self, call: &mut ModelCall<'_>) -> Result<Usd, Error> {
        let usage = self.held_usage();
        let mut highest = None;
        let mut first_unpriced = None;
        call.request.narrow(call.pool, |provider, model| {
            let Some(price) = self.price(provider.name(), model) else {
                first_unpriced.get_or_insert_with(|| unpriced(provider.name(), model));
                return false;
            };
            highest = highest.max(Some(cost(&price, &usage)));
            true
        });
        match (highest, first_unpriced) {
            (None, Some(error)) => Err(error),
            (highest, _) => Ok(highest.unwrap_or_default()),
        }
    }

    /// Returns `None` if no provider took the call on.
    pub fn charge(&self, report: &Report) -> Option<Charge> {
        let last = report.attempts.last()?;
        if !matches!(last.outcome, Outcome::Ok | Outcome::Cancelled) {
            return None;
        }

        let reported = report.usage.unwrap_or_default();
        let mut usage = reported;
        let is_complete = report.outcome == Outcome::Ok && reported.total() > 0;
        if !is_complete {
            if reported.prompt() == 0 {
                usage.input = self.input.tokens();
            }
            // A provider does not notice that nobody waits for a whole reply, and writes it all.
            let is_abandoned = last.outcome == Outcome::Cancelled && !self.streams;
            let unreported_output = if is_abandoned {
                self.held_output
            } else {
                report.uncounted_output
            };
            usage.output = usage.output.saturating_add(unreported_output);
        }

        let price = self.price(&last.provider, last.model.as_deref());
        Some(Charge {
            usage,
            cost: price.map(|price| cost(&price, &usage)),
            is_estimated: usage != reported,
        })
    }

    fn price(&self, provider: &str, model: Option<&str>) -> Option<Arc<Price>> {
        let applies = |tier: &&ServiceTier| tier.providers.iter().any(|name| &**name == provider);
        let tier = self.service_tier.as_ref().filter(applies);
        let tier = tier.map(|tier| tier.name.as_str());
        self.prices.of(provider, model?, self.api.endpoint(), tier)
    }
}

impl Input {
    fn tokens(&self) -> u64 {
        match self {
            Self::Text { bytes } => bytes.div_ceil(BYTES_PER_TOKEN),
            Self::Media(body) => count::estimate(body),
        }
    }
}

fn has_media(body: &[u8]) -> bool {
    body.len() > MAX_SIZE_WITHOUT_MEDIA && memmem::find(body, b"base64").is_some()
}

fn held_output(config: &ActiveConfig, call: &ModelCall<'_>) -> u64 {
    let payload = &call.request.payload;
    let configured = config.policy().limits.hold_output_tokens;
    let most = u64::from(configured.unwrap_or(DEFAULT_HELD_OUTPUT));
    let per_choice = payload
        .output_limit(call.request.api)
        .unwrap_or(most)
        .min(most);
    let choices = payload.get("n").unwrap_or(1).clamp(1, MAX_CHOICES);
    per_choice * choices
}

fn unpriced(provider: &str, model: Option<&str>) -> Error {
    let model = model.unwrap_or_default();
    let message = format!(
        "a limit in dollars applies, and the model {model:?} has no price; \
         set spec.models[].price for it on Provider {provider}"
    );
    Error::new(403, "unpriced_model", message)
}
