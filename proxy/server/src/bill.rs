//! What a request is expected to cost, and what it did cost.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use bytes::Bytes;
use memchr::memmem;
use penstock_engine::router::endpoint_of;
use penstock_engine::{Api, Error, Hooks, Outcome, Pool, Report, Request, Usage};
use penstock_meter::{Prices, Spend, Ticket, cost};
use penstock_snapshot::{Endpoint, Price, Usd};
use penstock_translate::count;

use crate::proxy::Gateway;

const HELD_OUTPUT: u32 = 4096;

/// Settles one request, however it ends.
#[derive(Default)]
pub(crate) struct Bill {
    /// `None` for a request that uses no tokens, or is forwarded unread.
    order: Option<Order>,
    pub ticket: Mutex<Option<Ticket>>,
    charge: OnceLock<Charge>,
    /// Of the calls that the gateway has made on its behalf.
    errands: Mutex<Vec<Arc<Bill>>>,
}

/// What pricing needs to know of a request.
struct Order {
    prices: Arc<Prices>,
    endpoint: Endpoint,
    /// With the providers that get it, since translation leaves it out.
    service_tier: Option<(String, Vec<Arc<str>>)>,
    streams: bool,
    input: Input,
    /// The output that it may have, up to the most that is held.
    output: u64,
}

enum Input {
    /// Of this many bytes.
    Text(u64),
    /// A body with images or files, whose size says nothing about its tokens.
    Media(Bytes),
}

/// What a request used.
#[derive(Clone, Copy, Default)]
pub(crate) struct Charge {
    pub usage: Usage,
    /// `None` for a model without a price.
    pub cost: Option<Usd>,
    pub estimated: bool,
}

impl Bill {
    pub fn new(gateway: &Gateway, request: &Request, pool: &Pool) -> Self {
        let Request { api, payload, .. } = request;
        if matches!(api, Api::CountTokens | Api::StoredResponse) {
            return Self::default();
        }
        let (endpoint, body) = (endpoint_of(*api), payload.bytes());
        let most = u64::from(
            gateway
                .policy
                .limits
                .hold_output_tokens
                .unwrap_or(HELD_OUTPUT),
        );
        let output = output_limit(request).map_or(most, |asked| asked.min(most));
        let output = output * payload.get("n").unwrap_or(1).clamp(1, 128);
        let untranslated = || {
            pool.providers()
                .filter(|it| it.speaks(*api))
                .map(|it| it.name().clone())
                .collect()
        };
        let input = match endpoint {
            Endpoint::Chat if body.len() > 4096 && memmem::find(body, b"base64").is_some() => {
                Input::Media(body.clone())
            }
            Endpoint::Chat | Endpoint::Embeddings => Input::Text(body.len() as u64),
            _ => Input::Text(0),
        };
        let order = Order {
            prices: gateway.prices.clone(),
            endpoint,
            service_tier: payload
                .get("service_tier")
                .map(|tier| (tier, untranslated())),
            streams: payload.streams(*api),
            input,
            output: if endpoint == Endpoint::Chat {
                output
            } else {
                0
            },
        };
        let mut bill = Self::default();
        bill.order = Some(order);
        bill
    }

    /// What to hold for it. Under a limit in dollars that is its cost at its dearest target, and the targets without a
    /// price are left out.
    pub fn estimate(
        &self,
        request: &mut Request,
        pool: &Pool,
        in_dollars: bool,
    ) -> Result<Spend, Error> {
        let Some(order) = &self.order else {
            return Ok(Spend::default());
        };
        if request.api == Api::Responses && request.payload.get("background") == Some(true) {
            let message = "a limit in tokens or dollars applies, and a response that is made in the background cannot be counted; remove `background`";
            return Err(Error::new(403, "unmetered_path", message));
        }
        let mut usage = Usage::default();
        // The third on top is for text that packs badly, and for cache writes.
        (usage.input, usage.output) = (order.input.tokens() * 4 / 3, order.output);
        let (mut dearest, mut unpriced) = (None, None);
        if in_dollars {
            request.narrow(pool, |provider, model| {
                let price = order.price(provider.name(), model);
                dearest = dearest.max(price.as_ref().map(|price| cost(price, &usage)));
                if price.is_none() && unpriced.is_none() {
                    unpriced = Some((
                        provider.name().clone(),
                        model.unwrap_or_default().to_owned(),
                    ));
                }
                price.is_some()
            });
        }
        if let (None, Some((provider, model))) = (dearest, unpriced) {
            let message = format!(
                "a limit in dollars applies, and the model {model:?} has no price; set spec.models[].price for it on Provider {provider}"
            );
            return Err(Error::new(403, "unpriced_model", message));
        }
        Ok(Spend {
            tokens: usage.total(),
            cost: dearest.unwrap_or_default(),
        })
    }

    pub fn include(&self, errand: Arc<Self>) {
        self.errands
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(errand);
    }

    fn settle(&self) {
        let Some(ticket) = self
            .ticket
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take()
        else {
            return;
        };
        let errands = self.errands.lock().unwrap_or_else(PoisonError::into_inner);
        let mut spent = Spend::default();
        for charge in errands
            .iter()
            .map(Arc::as_ref)
            .chain([self])
            .filter_map(Self::charge)
        {
            spent.tokens = spent.tokens.saturating_add(charge.usage.total());
            spent.cost.0 = spent
                .cost
                .0
                .saturating_add(charge.cost.unwrap_or_default().0);
        }
        ticket.settle(spent);
    }

    /// Once the request has ended.
    pub fn charge(&self) -> Option<Charge> {
        self.charge.get().copied()
    }
}

impl Hooks for Bill {
    fn request_finished(&self, report: &Report) {
        self.charge.get_or_init(|| {
            self.order
                .as_ref()
                .and_then(|it| it.charge(report))
                .unwrap_or_default()
        });
        self.settle();
    }
}

/// For a request that never reaches the engine.
impl Drop for Bill {
    fn drop(&mut self) {
        self.settle();
    }
}

impl Order {
    fn price(&self, provider: &str, model: Option<&str>) -> Option<Arc<Price>> {
        let tier = self
            .service_tier
            .as_ref()
            .filter(|(_, takers)| takers.iter().any(|it| &**it == provider));
        self.prices.of(
            provider,
            model?,
            self.endpoint,
            tier.map(|(tier, _)| tier.as_str()),
        )
    }

    /// `None` if no provider took the request on.
    fn charge(&self, report: &Report) -> Option<Charge> {
        let last = report
            .attempts
            .last()
            .filter(|last| matches!(last.outcome, Outcome::Ok | Outcome::Cancelled))?;
        let mut usage = report.usage.unwrap_or_default();
        let (reported, is_whole) = (usage, report.outcome == Outcome::Ok && usage.total() > 0);
        if !is_whole {
            usage.input = if usage.prompt() == 0 {
                self.input.tokens()
            } else {
                usage.input
            };
            // A provider does not notice that nobody waits for a whole reply, and writes it all.
            let is_abandoned = last.outcome == Outcome::Cancelled && !self.streams;
            usage.output = usage.output.saturating_add(if is_abandoned {
                self.output
            } else {
                report.uncounted_output
            });
        }
        let cost = self
            .price(&last.provider, last.model.as_deref())
            .map(|price| cost(&price, &usage));
        Some(Charge {
            usage,
            cost,
            estimated: usage != reported,
        })
    }
}

/// Only a field of the operation's own counts, so that one which the provider ignores cannot shrink a hold.
fn output_limit(Request { api, payload, .. }: &Request) -> Option<u64> {
    let limit = match api {
        Api::ChatCompletions => payload
            .get::<u64>("max_completion_tokens")
            .max(payload.get("max_tokens")),
        Api::Responses => payload.get("max_output_tokens"),
        Api::OllamaChat | Api::OllamaGenerate => {
            payload.get::<serde_json::Value>("options")?["num_predict"].as_u64()
        }
        _ => payload.get("max_tokens"),
    };
    limit.filter(|limit| *limit > 0)
}

impl Input {
    fn tokens(&self) -> u64 {
        match self {
            Self::Text(bytes) => bytes.div_ceil(4),
            Self::Media(body) => count::estimate(body),
        }
    }
}
