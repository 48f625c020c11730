//! Finds a model's price: among its Provider's own, or else in the table of genai-prices.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use genai_prices::{PriceRequest, UsageKey};
use jiff::Timestamp;
use penstock_snapshot::{Endpoint, Price, Provider, ProviderType, Rate, Rates, Usd};

use crate::vendor::Vendor;

/// Some prices depend on the time of day, and change on the half hour.
const SLOT_SECONDS: i64 = 1800;
/// Callers choose model names, so a thread forgets what it has looked up beyond this many.
const REMEMBERED: usize = 4096;
/// More input than any model takes.
const LONGEST: u64 = 1 << 24;

type Remembered = HashMap<u64, Option<Arc<Price>>>;

thread_local! {
    static KNOWN: (RandomState, RefCell<Remembered>) = Default::default();
}

/// The prices of one configuration.
#[derive(Debug)]
pub struct Prices(HashMap<String, Seller>);

#[derive(Debug)]
struct Seller {
    type_: ProviderType,
    url: String,
    /// By the model that is sent.
    own: HashMap<String, Arc<Price>>,
}

impl Prices {
    pub fn new(providers: &BTreeMap<String, Provider>) -> Self {
        let seller = |Provider {
                          upstream, prices, ..
                      }: &Provider| {
            let mapped = prices
                .iter()
                .filter_map(|(model, price)| Some((upstream.model_mapping.get(model)?, price)));
            let own = mapped
                .chain(prices)
                .map(|(model, price)| (model.clone(), Arc::new(price.clone())))
                .collect();
            Seller {
                type_: upstream.type_,
                url: upstream.base_url.to_string(),
                own,
            }
        };
        Self(
            providers
                .iter()
                .map(|(name, provider)| (name.clone(), seller(provider)))
                .collect(),
        )
    }

    /// Whether any Provider may need the table.
    pub fn need_table(&self) -> bool {
        self.0.values().any(Seller::is_in_table)
    }

    /// Reads the parts of the table that the Providers are likely to need, so that no request has to.
    pub fn load_table(&self) {
        for seller in self.0.values().filter(|seller| seller.is_in_table()) {
            let _read = seller
                .vendor()
                .or_else(|| seller.likely_vendor())
                .map(Vendor::calculator);
        }
    }

    /// `model` is the one that is sent, and `service_tier` the one that the request asks for.
    pub fn of(
        &self,
        provider: &str,
        model: &str,
        endpoint: Endpoint,
        service_tier: Option<&str>,
    ) -> Option<Arc<Price>> {
        self.0.get(provider)?.price(model, endpoint, service_tier)
    }

    /// The price of a model at its own vendor, going by its name alone.
    pub fn elsewhere(&self, model: &str) -> Option<Arc<Price>> {
        Seller {
            type_: ProviderType::OpenAI,
            url: String::new(),
            own: HashMap::new(),
        }
        .price(model, Endpoint::Chat, None)
    }
}

impl Seller {
    fn price(
        &self,
        model: &str,
        endpoint: Endpoint,
        service_tier: Option<&str>,
    ) -> Option<Arc<Price>> {
        if let Some(own) = self.own.get(model) {
            return Some(own.clone());
        }
        // The others are billed by the second, the character or the picture, which replies do not report.
        if !self.is_in_table() || !matches!(endpoint, Endpoint::Chat | Endpoint::Embeddings) {
            return None;
        }
        let service_tier = service_tier.filter(|tier| ["flex", "priority", "fast"].contains(tier));
        let now = Timestamp::now();
        KNOWN.with(|(hasher, known)| {
            let id = (
                &self.url,
                self.type_ as u8,
                model,
                service_tier,
                now.as_second() / SLOT_SECONDS,
            );
            let mut known = known.borrow_mut();
            if known.len() >= REMEMBERED {
                known.clear();
            }
            known
                .entry(hasher.hash_one(id))
                .or_insert_with(|| self.look_up(model, service_tier, now))
                .clone()
        })
    }

    fn is_in_table(&self) -> bool {
        !matches!(
            self.type_,
            ProviderType::Ollama | ProviderType::Http | ProviderType::Mock
        )
    }

    /// `None` at a host that the table does not know, such as a company's proxy. There the model's name decides.
    fn vendor(&self) -> Option<&'static Vendor> {
        Vendor::at(&self.url).or_else(|| match self.type_ {
            ProviderType::Bedrock => Vendor::named("aws"),
            ProviderType::Gemini => Vendor::named("google"),
            _ => None,
        })
    }

    /// The table tells a vendor by the names of its chat models alone.
    fn likely_vendor(&self) -> Option<&'static Vendor> {
        Vendor::named("openai").filter(|_| self.type_ == ProviderType::OpenAI)
    }

    fn look_up(
        &self,
        model: &str,
        service_tier: Option<&str>,
        now: Timestamp,
    ) -> Option<Arc<Price>> {
        let price = |vendor| {
            Entry {
                vendor,
                model,
                service_tier,
                now,
            }
            .price()
        };
        let found = match self.vendor() {
            Some(vendor) => price(vendor),
            None => Vendor::of(model)
                .and_then(price)
                .or_else(|| price(self.likely_vendor()?)),
        };
        found.map(Arc::new)
    }
}

/// One model in the table. The crate gives totals in floating point and keeps its rates to itself, so they are read
/// off the totals of chosen requests.
struct Entry<'a> {
    vendor: &'a Vendor,
    model: &'a str,
    service_tier: Option<&'a str>,
    now: Timestamp,
}

impl Entry<'_> {
    fn price(&self) -> Option<Price> {
        let per_request = Usd((self.total(&[])? * 1e9).round() as u64);
        let (rates, last) = (self.rates(1)?, self.rates(LONGEST)?);
        let (mut tiers, mut reached) = (Vec::new(), (1, rates));
        while reached.1 != last && tiers.len() < 8 {
            let (mut same, mut other) = (reached.0, LONGEST);
            while other - same > 1 {
                let middle = same.midpoint(other);
                *(if self.rates(middle)? == reached.1 {
                    &mut same
                } else {
                    &mut other
                }) = middle;
            }
            reached = (other, self.rates(other)?);
            tiers.push((same, reached.1));
        }
        Some(Price {
            rates,
            tiers,
            per_request,
        })
    }

    /// The rates of a request with this much input.
    fn rates(&self, input: u64) -> Option<Rates> {
        let rate =
            |dollars: f64, tokens: u64| Rate((dollars * 1e12 / tokens as f64).round() as u64);
        let (nothing, prompt) = (self.total(&[])?, (UsageKey::INPUT_TOKENS, input));
        let of_input = |kinds: &[UsageKey]| {
            let usage: Vec<_> = kinds
                .iter()
                .map(|kind| (kind.clone(), input))
                .chain([prompt.clone()])
                .collect();
            Some(rate(self.total(&usage)? - nothing, input))
        };
        let unanswered = self.total(std::slice::from_ref(&prompt))?;
        let of_output = |kinds: &[UsageKey]| {
            let usage: Vec<_> = kinds
                .iter()
                .map(|kind| (kind.clone(), LONGEST))
                .chain([prompt.clone()])
                .collect();
            Some(rate(self.total(&usage)? - unanswered, LONGEST))
        };
        Some(Rates {
            input: rate(unanswered - nothing, input),
            cache_read: of_input(&[UsageKey::CACHE_READ_TOKENS])?,
            cache_write: of_input(&[UsageKey::CACHE_WRITE_TOKENS])?,
            cache_write_1h: of_input(&[
                UsageKey::CACHE_WRITE_TOKENS,
                UsageKey::CACHE_WRITE_1H_TOKENS,
            ])?,
            output: of_output(&[UsageKey::OUTPUT_TOKENS])?,
            reasoning: of_output(&[UsageKey::OUTPUT_TOKENS, UsageKey::OUTPUT_REASONING_TOKENS])?,
        })
    }

    fn total(&self, tokens: &[(UsageKey, u64)]) -> Option<f64> {
        let usage = tokens
            .iter()
            .map(|(kind, count)| (kind.clone(), *count as f64))
            .collect();
        let mut request = PriceRequest::new(self.model, &usage).with_timestamp(self.now);
        request.provider_id = Some(self.vendor.id());
        request
            .price_context
            .extend(self.service_tier.map(|tier| ("service_tier", tier)));
        Some(
            self.vendor
                .calculator()?
                .calculate(&request)
                .ok()?
                .total_price,
        )
    }
}
