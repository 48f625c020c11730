//! Finds a model's price: among its Provider's own, or else in the table of genai-prices.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use genai_prices::{PriceRequest, UsageKey};
use jiff::Timestamp;
use penstock_protocol::ServiceTier;
use penstock_snapshot::{Endpoint, Price, Provider, ProviderType, Rate, Rates, Usd};

use crate::vendor::Vendor;

/// Some prices depend on the time of day, and change on the half hour.
const PRICE_LIFETIME_SECONDS: i64 = 1800;
/// Callers choose model names, so a thread forgets what it has looked up beyond this many.
const MAX_CACHED_PRICES: usize = 4096;
/// This is more tokens than any model takes.
const MAX_TOKENS: u64 = 1 << 24;
const MAX_TIERS: usize = 8;

/// What one thread has looked up in the table, by a hash of the question.
#[derive(Default)]
struct PriceCache {
    hasher: RandomState,
    prices: HashMap<u64, Option<Arc<Price>>>,
}

thread_local! {
    static PRICE_CACHE: RefCell<PriceCache> = RefCell::default();
}

/// The prices of one configuration, by Provider.
#[derive(Debug)]
pub struct Prices(HashMap<String, ProviderPrices>);

#[derive(Debug)]
struct ProviderPrices {
    provider_type: ProviderType,
    url: String,
    /// The prices that the resource sets, by the model that is sent.
    own: HashMap<String, Arc<Price>>,
}

impl Prices {
    pub fn new(providers: &BTreeMap<String, Provider>) -> Self {
        let all = providers.iter();
        Self(
            all.map(|(name, provider)| (name.clone(), ProviderPrices::new(provider)))
                .collect(),
        )
    }

    /// Whether any Provider may need the table.
    pub fn need_table(&self) -> bool {
        self.0.values().any(ProviderPrices::may_be_in_table)
    }

    /// Reads the parts of the table that the Providers are likely to need, so that no request has
    /// to.
    pub fn load_table(&self) {
        for provider in self
            .0
            .values()
            .filter(|provider| provider.may_be_in_table())
        {
            if let Some(vendor) = provider.vendor().or_else(|| provider.likely_vendor()) {
                vendor.calculator();
            }
        }
    }

    /// Returns the price of the model that is sent. A Provider's own price holds in every tier.
    pub fn of(
        &self,
        provider: &str,
        model: &str,
        endpoint: Endpoint,
        service_tier: Option<ServiceTier>,
    ) -> Option<Arc<Price>> {
        self.0.get(provider)?.price(model, endpoint, service_tier)
    }

    /// Returns the price of a model at its own vendor, going by its name alone.
    pub fn by_model_name(&self, model: &str) -> Option<Arc<Price>> {
        let at_unknown_host = ProviderPrices {
            provider_type: ProviderType::OpenAI,
            url: String::new(),
            own: HashMap::new(),
        };
        at_unknown_host.price(model, Endpoint::Chat, None)
    }
}

impl ProviderPrices {
    fn new(provider: &Provider) -> Self {
        // A price also holds for the name that its model is mapped to, unless that has its own.
        let mut own = HashMap::new();
        for (model, price) in &provider.prices {
            if let Some(mapped) = provider.upstream.model_mapping.get(model) {
                own.insert(mapped.clone(), Arc::new(price.clone()));
            }
        }
        for (model, price) in &provider.prices {
            own.insert(model.clone(), Arc::new(price.clone()));
        }
        Self {
            provider_type: provider.upstream.type_,
            url: provider.upstream.base_url.to_string(),
            own,
        }
    }

    fn price(
        &self,
        model: &str,
        endpoint: Endpoint,
        service_tier: Option<ServiceTier>,
    ) -> Option<Arc<Price>> {
        if let Some(own) = self.own.get(model) {
            return Some(own.clone());
        }
        let is_billed_by_token = match endpoint {
            Endpoint::Chat | Endpoint::Embeddings | Endpoint::ImageGeneration => true,
            // These go by the second or the character, or their replies need not report tokens.
            Endpoint::AudioSpeech | Endpoint::AudioTranscription => false,
        };
        if !is_billed_by_token || !self.may_be_in_table() {
            return None;
        }

        let service_tier = service_tier.filter(|tier| *tier != ServiceTier::Standard);
        let now = Timestamp::now();
        let half_hour = now.as_second() / PRICE_LIFETIME_SECONDS;
        let price = PRICE_CACHE.with_borrow_mut(|cache| {
            if cache.prices.len() >= MAX_CACHED_PRICES {
                cache.prices.clear();
            }
            let question = (
                &self.url,
                self.provider_type as u8,
                model,
                service_tier,
                half_hour,
            );
            let entry = cache.prices.entry(cache.hasher.hash_one(question));
            entry
                .or_insert_with(|| self.look_up(model, service_tier, now))
                .clone()
        })?;
        // The table has no price for a picture, so a model that is billed by those would be free.
        let has_free_output = price.rates.image_output.unwrap_or(price.rates.output) == Rate(0);
        if endpoint == Endpoint::ImageGeneration && has_free_output {
            return None;
        }
        Some(price)
    }

    fn may_be_in_table(&self) -> bool {
        !matches!(
            self.provider_type,
            ProviderType::Ollama | ProviderType::Http | ProviderType::Mock
        )
    }

    /// Returns `None` for a host that the table does not know, such as a company's proxy. There the
    /// model's name decides.
    fn vendor(&self) -> Option<&'static Vendor> {
        Vendor::at(&self.url).or_else(|| match self.provider_type {
            ProviderType::Bedrock => Vendor::named("aws"),
            ProviderType::Gemini => Vendor::named("google"),
            _ => None,
        })
    }

    /// The table tells a vendor only by the names of its chat models. Any other model at an unknown
    /// host is taken for OpenAI's, if the host has that format.
    fn likely_vendor(&self) -> Option<&'static Vendor> {
        Vendor::named("openai").filter(|_| self.provider_type == ProviderType::OpenAI)
    }

    fn look_up(
        &self,
        model: &str,
        service_tier: Option<ServiceTier>,
        now: Timestamp,
    ) -> Option<Arc<Price>> {
        let price_at = |vendor| {
            let entry = TableEntry {
                vendor,
                model,
                service_tier,
                now,
            };
            entry.price()
        };
        let price = match self.vendor() {
            Some(vendor) => price_at(vendor),
            None => Vendor::of(model)
                .and_then(price_at)
                .or_else(|| price_at(self.likely_vendor()?)),
        };
        price.map(Arc::new)
    }
}

/// One model in the table.
///
/// The crate gives totals in floating point and keeps its rates to itself. So the rates are read
/// off the totals of requests that are made up for the purpose.
struct TableEntry<'a> {
    vendor: &'a Vendor,
    model: &'a str,
    service_tier: Option<ServiceTier>,
    now: Timestamp,
}

impl TableEntry<'_> {
    fn price(&self) -> Option<Price> {
        let per_request = self.total(&[])?;
        let fee = |kind| Some(to_usd(self.total(&[(kind, 1)])? - per_request));
        let mut price = Price {
            rates: self.rates(1)?,
            tiers: Vec::new(),
            per_request: to_usd(per_request),
            per_web_search: fee(UsageKey::WEB_SEARCHES)?,
            per_file_search: fee(UsageKey::STORAGE_SEARCHES)?,
        };
        let highest_rates = self.rates(MAX_TOKENS)?;
        let mut rates = price.rates;
        let mut tier_starts = 1;
        while rates != highest_rates && price.tiers.len() < MAX_TIERS {
            let tier_ends = self.last_input_with(rates, tier_starts)?;
            tier_starts = tier_ends + 1;
            rates = self.rates(tier_starts)?;
            price.tiers.push((tier_ends, rates));
        }
        Some(price)
    }

    /// Finds by bisection the largest input that has the same rates as this one.
    fn last_input_with(&self, rates: Rates, input: u64) -> Option<u64> {
        let mut same = input;
        let mut different = MAX_TOKENS;
        while different - same > 1 {
            let middle = same.midpoint(different);
            if self.rates(middle)? == rates {
                same = middle;
            } else {
                different = middle;
            }
        }
        Some(same)
    }

    /// Returns the rates of a request with this much input.
    fn rates(&self, input: u64) -> Option<Rates> {
        let total_with = |kinds: &[UsageKey], tokens: u64| {
            let mut usage: Vec<_> = kinds.iter().map(|kind| (kind.clone(), tokens)).collect();
            usage.push((UsageKey::INPUT_TOKENS, input));
            self.total(&usage)
        };
        let rate =
            |dollars: f64, tokens: u64| Rate((dollars * 1e12 / tokens as f64).round() as u64);
        let without_tokens = self.total(&[])?;
        let without_output = total_with(&[], 0)?;
        let of_input =
            |kinds: &[UsageKey]| Some(rate(total_with(kinds, input)? - without_tokens, input));
        let of_output = |kinds: &[UsageKey]| {
            Some(rate(
                total_with(kinds, MAX_TOKENS)? - without_output,
                MAX_TOKENS,
            ))
        };

        let of_media_output = |kind| of_output(&[UsageKey::OUTPUT_TOKENS, kind]);

        Some(Rates {
            input: rate(without_output - without_tokens, input),
            audio_input: of_input(&[UsageKey::INPUT_AUDIO_TOKENS]),
            image_input: of_input(&[UsageKey::INPUT_IMAGE_TOKENS]),
            audio_output: of_media_output(UsageKey::OUTPUT_AUDIO_TOKENS),
            image_output: of_media_output(UsageKey::OUTPUT_IMAGE_TOKENS),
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

    /// Returns the cost of these tokens, in dollars.
    fn total(&self, tokens: &[(UsageKey, u64)]) -> Option<f64> {
        let usage = tokens
            .iter()
            .map(|(kind, count)| (kind.clone(), *count as f64))
            .collect();
        let mut request = PriceRequest::new(self.model, &usage).with_timestamp(self.now);
        request.provider_id = Some(self.vendor.id());
        if let Some(tier) = self.service_tier {
            // The table has OpenAI's tiers under the first name, and Anthropic's under the second.
            request = request
                .with_price_context("service_tier", tier.name())
                .with_price_context("speed", tier.name());
        }
        let result = self.vendor.calculator()?.calculate(&request).ok()?;
        Some(result.total_price)
    }
}

fn to_usd(dollars: f64) -> Usd {
    Usd((dollars * 1e9).round() as u64)
}
