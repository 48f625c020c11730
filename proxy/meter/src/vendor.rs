//! The table of genai-prices, read one vendor at a time.
//!
//! Reading all of it takes 15 MiB, which the allocator then keeps. The crate only calculates. The
//! data is newer than its own, and `genai-prices/refresh.py` brings it up to date.

use std::sync::{LazyLock, OnceLock};

use genai_prices::{Calculator, PriceRequest, Usage};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

const TABLE: &str = include_str!("../genai-prices/prices.json");

static VENDORS: LazyLock<Option<Vendors>> = LazyLock::new(Vendors::read);

struct Vendors {
    all: Vec<Vendor>,
    /// This only tells the vendors apart. Each has one free model in it that stands for any name.
    index: Calculator,
}

pub(crate) struct Vendor {
    summary: VendorSummary,
    json: &'static str,
    calculator: OnceLock<Option<Calculator>>,
}

/// A vendor's entry in the table, without its models.
#[derive(Deserialize)]
struct VendorSummary {
    id: String,
    api_pattern: String,
    model_match: Option<Box<RawValue>>,
    /// The vendors whose models this one sells too.
    #[serde(default)]
    fallback_model_providers: Vec<String>,
}

impl Vendors {
    fn read() -> Option<Self> {
        let entries: Vec<&'static RawValue> = serde_json::from_str(TABLE).ok()?;
        let mut all = Vec::new();
        let mut index = Vec::new();
        for entry in entries {
            let summary: VendorSummary = serde_json::from_str(entry.get()).ok()?;
            index.push(json!({
                "id": summary.id,
                "name": summary.id,
                "api_pattern": summary.api_pattern,
                "model_match": summary.model_match,
                "models": [{"id": "any", "match": {"contains": ""}}],
            }));
            all.push(Vendor {
                summary,
                json: entry.get(),
                calculator: OnceLock::new(),
            });
        }
        let index = Calculator::from_json(Value::from(index).to_string()).ok()?;
        Some(Self { all, index })
    }
}

impl Vendor {
    pub fn named(id: &str) -> Option<&'static Self> {
        VENDORS
            .as_ref()?
            .all
            .iter()
            .find(|vendor| vendor.id() == id)
    }

    pub fn at(url: &str) -> Option<&'static Self> {
        let index = &VENDORS.as_ref()?.index;
        Self::named(index.find_provider(None, Some(url)).ok()??.id())
    }

    /// Finds the vendor of a model by its name alone.
    pub fn of(model: &str) -> Option<&'static Self> {
        let index = &VENDORS.as_ref()?.index;
        let result = index
            .calculate(&PriceRequest::new(model, &Usage::default()))
            .ok()?;
        Self::named(&result.provider_id)
    }

    pub fn id(&self) -> &str {
        &self.summary.id
    }

    /// Returns a calculator for requests that name this vendor. The first call reads its entry.
    pub fn calculator(&self) -> Option<&Calculator> {
        let read = || {
            let mut entries = vec![self.json];
            for id in &self.summary.fallback_model_providers {
                if let Some(other) = Self::named(id) {
                    entries.push(other.json);
                }
            }
            Calculator::from_json(format!("[{}]", entries.join(","))).ok()
        };
        self.calculator.get_or_init(read).as_ref()
    }
}

#[cfg(test)]
mod tests {
    use genai_prices::UsageKey;

    use super::*;

    /// It asks for every model: at its own vendor, at two that resell others', and at none.
    #[test]
    fn the_parts_give_the_prices_of_the_whole_table() {
        let whole = &Calculator::from_json(TABLE).unwrap();
        let usage = Usage::from_iter([
            (UsageKey::INPUT_TOKENS, 3e5),
            (UsageKey::CACHE_READ_TOKENS, 7e3),
            (UsageKey::OUTPUT_TOKENS, 11.0),
        ]);
        let now = std::time::SystemTime::now();
        let price = |calculator: &Calculator, model: &str, vendor_id: Option<&str>| {
            let mut request = PriceRequest::new(model, &usage).with_timestamp(now);
            request.provider_id = vendor_id;
            let result = calculator.calculate(&request).ok()?;
            Some((result.provider_id, result.model_id, result.total_price))
        };

        let mut priced = 0;
        for provider in whole.providers() {
            for model in provider.models().map(|model| model.id()) {
                for id in [Some(provider.id()), Some("azure"), Some("google"), None] {
                    let vendor = id.map_or_else(|| Vendor::of(model), Vendor::named);
                    let found = vendor
                        .and_then(|vendor| price(vendor.calculator()?, model, Some(vendor.id())));
                    assert_eq!(found, price(whole, model, id), "{model} at {id:?}");
                    priced += usize::from(found.is_some());
                }
            }
        }
        assert!(priced > 2000, "{priced}");
    }

    #[test]
    fn a_vendor_is_known_by_its_host() {
        let at = |url| Vendor::at(url).map(Vendor::id);
        assert_eq!(at("https://api.groq.com/openai/v1"), Some("groq"));
        assert_eq!(at("https://llm.example.com/v1"), None);
    }
}
