//! What a call to a model is expected to cost, and what it did cost.

use std::sync::Arc;

use memchr::memmem;
use penstock_engine::{Api, AttemptReport, Error, Outcome, Payload, Report, Usage};
use penstock_meter::{Prices, cost};
use penstock_protocol::{Format, Metering, ServiceTier};
use penstock_snapshot::{Endpoint, Price, Routing, Usd};
use penstock_translate::count;

use super::history::UsageHistory;
use crate::calls::ModelCall;
use crate::config::ActiveConfig;

/// The output that is held for one choice, unless the policy says otherwise or the caller's recent
/// answers were longer.
const DEFAULT_HELD_OUTPUT: u32 = 4096;
/// This is what GPT Image 1 uses for its largest and best image.
const HELD_TOKENS_PER_IMAGE: u64 = 6240;
/// OpenAI takes no larger `n`.
const MAX_CHOICES: u64 = 128;

/// What pricing needs to know of a call, once the engine has taken its request. It keeps no part of
/// the body, which a long stream would otherwise hold in memory.
pub(super) struct Pricing {
    prices: Arc<Prices>,
    /// This is set only if its policy has a default price.
    routing: Option<Arc<Routing>>,
    api: Api,
    requested_tier: Option<RequestedTier>,
    streams: bool,
    choices: u64,
    /// The estimated tokens of the input that is in the body.
    sent_input: u64,
    /// Whether the provider adds input of its own. It is looked for only if there is a history.
    has_stored_input: bool,
    /// The output that the call may have, up to the most that is held.
    held_output: u64,
    /// This is `None` unless the call holds tokens for a model that writes text.
    history: Option<Arc<UsageHistory>>,
}

/// The `service_tier` or `speed` that a request asks for. It counts until a reply names its own.
struct RequestedTier {
    tier: ServiceTier,
    /// The Providers that get the field. Translation leaves it out for the others.
    providers: Vec<Arc<str>>,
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

impl Charge {
    /// Returns the charge for two attempts together. What has a price is counted.
    pub fn plus(self, other: Self) -> Self {
        let cost = match (self.cost, other.cost) {
            (Some(own), Some(other)) => Some(Usd(own.0.saturating_add(other.0))),
            (own, other) => own.or(other),
        };
        Self {
            usage: self.usage.plus(other.usage),
            cost,
            is_estimated: self.is_estimated || other.is_estimated,
        }
    }
}

impl Pricing {
    /// Returns `None` for a call that uses no tokens.
    pub fn of(
        config: &ActiveConfig,
        call: &ModelCall<'_>,
        history: Option<Arc<UsageHistory>>,
    ) -> Option<Self> {
        let api = call.request.api;
        let payload = &call.request.payload;
        let history = history.filter(|_| api.generates_text());
        let (sent_input, output_per_choice) = match api.metering() {
            Metering::Free => return None,
            Metering::InputAndOutput => (
                count::estimate_by_size(payload.bytes()),
                held_output_per_choice(config, call, history.as_deref()),
            ),
            Metering::Input => (count::estimate_by_size(payload.bytes()), 0),
            Metering::Reported if api.endpoint() == Endpoint::ImageGeneration => {
                (0, HELD_TOKENS_PER_IMAGE)
            }
            Metering::Reported => (0, 0),
        };
        let choices = payload.get("n").unwrap_or(1).clamp(1, MAX_CHOICES);
        let has_stored_input = history.is_some() && refers_to_stored_input(api, payload);

        let has_default_price = config.policy().default_price.is_some();
        Some(Self {
            prices: config.prices.clone(),
            routing: has_default_price.then(|| config.routing.clone()),
            api,
            requested_tier: RequestedTier::of(call),
            streams: payload.streams(api),
            choices,
            sent_input,
            has_stored_input,
            held_output: output_per_choice.saturating_mul(choices),
            history,
        })
    }

    /// Returns the tokens that are held while the call runs.
    pub fn held_usage(&self) -> Usage {
        let mut usage = Usage::default();
        // The third on top is for text that packs badly, and for cache writes.
        usage.input = self.sent_input * 4 / 3;
        if let Some(history) = self.history_of_stored_input() {
            usage.input = usage.input.saturating_add(history.stored_input());
        }
        usage.output = self.held_output;
        self.count_as_images(&mut usage);
        usage
    }

    fn history_of_stored_input(&self) -> Option<&UsageHistory> {
        self.history.as_deref().filter(|_| self.has_stored_input)
    }

    /// Marks the estimated output of an API for images as the images that were asked for.
    fn count_as_images(&self, usage: &mut Usage) {
        if self.api.endpoint() == Endpoint::ImageGeneration && usage.details.images == 0 {
            usage.details.images = self.choices;
            usage.details.image_output = usage.output;
        }
    }

    /// Returns the cost of the held tokens at the dearest target.
    ///
    /// It also bars the targets that have no price, and fails if that leaves none.
    pub fn highest_cost(&self, call: &mut ModelCall<'_>) -> Result<Usd, Error> {
        let usage = self.held_usage();
        let mut highest = None;
        let mut first_unpriced = None;
        call.request.narrow(call.pool, |provider, model| {
            let listed = self.listed_price(provider.name(), model, None);
            let Some(price) = listed.as_deref().or(self.default_price()) else {
                first_unpriced.get_or_insert_with(|| unpriced(provider.name(), model));
                return false;
            };
            highest = highest.max(Some(cost(price, &usage)));
            true
        });
        match (highest, first_unpriced) {
            (None, Some(error)) => Err(error),
            (highest, _) => Ok(highest.unwrap_or_default()),
        }
    }

    /// Returns `None` if no provider took the call on. What the provider has reported goes into
    /// the caller's history.
    pub fn charge_for_answer(&self, report: &Report) -> Option<Charge> {
        let last = report.attempts.last()?;
        if !matches!(last.outcome, Outcome::Ok | Outcome::Cancelled) {
            return None;
        }

        let reported = report.usage.unwrap_or_default();
        if let Some(history) = &self.history
            && reported.prompt() > 0
        {
            let output = reported.output.saturating_add(report.uncounted_output);
            history.note_call(
                reported.prompt(),
                output / self.choices,
                self.has_stored_input,
            );
        }

        let is_complete = report.outcome == Outcome::Ok && reported.total() > 0;
        let usage = if is_complete {
            reported
        } else if last.outcome == Outcome::Cancelled {
            self.with_estimates(reported, self.output_of_unread_reply())
        } else {
            self.with_estimates(reported, report.uncounted_output)
        };
        Some(self.charge(last, usage, usage != reported))
    }

    /// Returns `None` unless an attempt that failed has used tokens.
    pub fn charge_for_failures(&self, report: &Report) -> Option<Charge> {
        let charges = report.attempts.iter().filter_map(|attempt| {
            if let Some(reported) = attempt.usage {
                return (reported.total() > 0).then(|| self.charge(attempt, reported, false));
            }
            // In both cases the provider has taken the request, and has set to work.
            let Outcome::Failed("upstream_timeout" | "upstream_cut") = attempt.outcome else {
                return None;
            };
            let usage = self.with_estimates(Usage::default(), self.output_of_unread_reply());
            Some(self.charge(attempt, usage, true))
        });
        charges.reduce(Charge::plus)
    }

    /// Returns the output of a reply that was given up before it started. A provider notices that
    /// nobody reads a stream. It does not notice that nobody waits for a whole reply, and writes it
    /// all.
    fn output_of_unread_reply(&self) -> u64 {
        if self.streams { 0 } else { self.held_output }
    }

    /// Adds to what a provider has reported the input that it has not, and this much output.
    fn with_estimates(&self, reported: Usage, unreported_output: u64) -> Usage {
        let mut usage = reported;
        if reported.prompt() == 0 {
            let history = self.history_of_stored_input();
            usage.input = self
                .sent_input
                .max(history.map_or(0, UsageHistory::peak_context));
        }
        usage.output = usage.output.saturating_add(unreported_output);
        if unreported_output > 0 {
            self.count_as_images(&mut usage);
        }
        usage
    }

    fn charge(&self, attempt: &AttemptReport, mut usage: Usage, mut is_estimated: bool) -> Charge {
        let model = attempt.model.as_deref();
        let listed = self.listed_price(&attempt.provider, model, usage.details.tier);
        let price = listed.as_deref().or(self.default_price());

        // An image that is priced by the token is never free, even if none were reported.
        if self.api.endpoint() == Endpoint::ImageGeneration
            && usage.output == 0
            && price.is_some_and(|price| price.per_request == Usd(0))
        {
            usage.output = self.held_output;
            usage.details.image_output = self.held_output;
            is_estimated = true;
        }
        Charge {
            usage,
            cost: price.map(|price| cost(price, &usage)),
            is_estimated: is_estimated || (listed.is_none() && price.is_some()),
        }
    }

    /// Returns the price that a Provider or the built-in table has for a model.
    fn listed_price(
        &self,
        provider: &str,
        model: Option<&str>,
        served_tier: Option<ServiceTier>,
    ) -> Option<Arc<Price>> {
        let tier = served_tier.or_else(|| self.requested_tier.as_ref()?.at(provider));
        self.prices.of(provider, model?, self.api.endpoint(), tier)
    }

    fn default_price(&self) -> Option<&Price> {
        let price = self.routing.as_ref()?.policy.default_price.as_ref()?;
        let has_tokens = match self.api.endpoint() {
            Endpoint::Chat | Endpoint::Embeddings | Endpoint::ImageGeneration => true,
            Endpoint::AudioSpeech | Endpoint::AudioTranscription => false,
        };
        // A price for tokens would make a call free that need not report any.
        (has_tokens || price.per_request > Usd(0)).then_some(price)
    }
}

impl RequestedTier {
    fn of(call: &ModelCall<'_>) -> Option<Self> {
        let api = call.request.api;
        let field = match api.format() {
            Format::Anthropic => "speed",
            _ => "service_tier",
        };
        let tier = ServiceTier::named(&call.request.payload.get::<String>(field)?)?;
        let native = call
            .pool
            .providers()
            .filter(|provider| provider.speaks(api));
        Some(Self {
            tier,
            providers: native.map(|provider| provider.name().clone()).collect(),
        })
    }

    fn at(&self, provider: &str) -> Option<ServiceTier> {
        let is_asked = self.providers.iter().any(|name| &**name == provider);
        is_asked.then_some(self.tier)
    }
}

/// Returns whether the provider adds input of its own: an earlier response, a conversation, a saved
/// prompt, or a file that it has or fetches.
fn refers_to_stored_input(api: Api, payload: &Payload) -> bool {
    const CONTINUATIONS: [&str; 3] = ["previous_response_id", "conversation", "prompt"];

    let has_field = |name: &&str| payload.raw(name).is_some_and(|json| json != b"null");
    if api == Api::Responses && CONTINUATIONS.iter().any(has_field) {
        return true;
    }
    let body = payload.bytes();
    let is_reference =
        |text: &[u8]| text.starts_with(b"url\"") || text.starts_with(b"item_reference\"");
    string_values(body, b"\"file_id\"").next().is_some()
        || string_values(body, b"\"file_url\"").next().is_some()
        || string_values(body, b"\"type\"").any(is_reference)
}

/// Finds the fields of this name, at any depth, whose value is a string. It returns the rest of the
/// body from the start of each string's text.
///
/// A tool's parameter of that name has an object as its value. Within a prompt's text, the quotes
/// would be escaped.
fn string_values<'a>(body: &'a [u8], quoted_name: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    memmem::find_iter(body, quoted_name).filter_map(move |at| {
        let after_name = body[at + quoted_name.len()..].trim_ascii_start();
        let value = after_name.strip_prefix(b":")?.trim_ascii_start();
        value.strip_prefix(b"\"")
    })
}

fn held_output_per_choice(
    config: &ActiveConfig,
    call: &ModelCall<'_>,
    history: Option<&UsageHistory>,
) -> u64 {
    let configured = config.policy().limits.hold_output_tokens;
    let configured = u64::from(configured.unwrap_or(DEFAULT_HELD_OUTPUT));
    let most = configured.max(history.map_or(0, UsageHistory::peak_output));
    let asked_for = call.request.payload.output_limit(call.request.api);
    asked_for.unwrap_or(most).min(most)
}

fn unpriced(provider: &str, model: Option<&str>) -> Error {
    let model = model.unwrap_or_default();
    let message = format!(
        "a limit in dollars applies, and the model {model:?} has no price; \
         set spec.models[].price for it on Provider {provider}, or the policy's defaultPrice"
    );
    Error::new(403, "unpriced_model", message)
}
