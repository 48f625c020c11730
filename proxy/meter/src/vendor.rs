//! The table of genai-prices, read one vendor at a time. Reading all of it takes 15 MiB, which the allocator then keeps.
//! The crate does not give out its data, so the file is a copy, and a test fails when the two differ.

use std::sync::{LazyLock, OnceLock};

use genai_prices::{Calculator, PriceRequest, Usage};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

const TABLE: &str = include_str!("../genai-prices/prices.json");

static VENDORS: LazyLock<Option<Vendors>> = LazyLock::new(Vendors::read);

struct Vendors {
    all: Vec<Vendor>,
    /// It knows how to tell the vendors apart, and has one free model for each that stands for any name.
    index: Calculator,
}

pub(crate) struct Vendor {
    heading: Heading,
    json: &'static str,
    calculator: OnceLock<Option<Calculator>>,
}

#[derive(Deserialize)]
struct Heading {
    id: String,
    api_pattern: String,
    model_match: Option<Box<RawValue>>,
    /// Whose models it sells too.
    #[serde(default)]
    fallback_model_providers: Vec<String>,
}

impl Vendors {
    fn read() -> Option<Self> {
        let vendor = |json: &'static RawValue| {
            let (json, calculator) = (json.get(), OnceLock::new());
            Some(Vendor {
                heading: serde_json::from_str(json).ok()?,
                json,
                calculator,
            })
        };
        let all: Vec<_> = serde_json::from_str::<Vec<_>>(TABLE)
            .ok()?
            .into_iter()
            .map(vendor)
            .collect::<Option<_>>()?;
        let headings = all.iter().map(|Vendor { heading: Heading { id, api_pattern, model_match, .. }, .. }| {
            let models = json!([{"id": "any", "match": {"contains": ""}}]);
            json!({"id": id, "name": id, "api_pattern": api_pattern, "model_match": model_match, "models": models})
        });
        let index =
            Calculator::from_json(headings.collect::<serde_json::Value>().to_string()).ok()?;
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
        Self::named(
            VENDORS
                .as_ref()?
                .index
                .find_provider(None, Some(url))
                .ok()??
                .id(),
        )
    }

    /// Going by the model's name alone.
    pub fn of(model: &str) -> Option<&'static Self> {
        Self::named(
            &VENDORS
                .as_ref()?
                .index
                .calculate(&PriceRequest::new(model, &Usage::default()))
                .ok()?
                .provider_id,
        )
    }

    pub fn id(&self) -> &str {
        &self.heading.id
    }

    /// For requests that name this vendor.
    pub fn calculator(&self) -> Option<&Calculator> {
        let read = || {
            let others = self
                .heading
                .fallback_model_providers
                .iter()
                .filter_map(|id| Self::named(id));
            let parts: Vec<_> = [self.json]
                .into_iter()
                .chain(others.map(|other| other.json))
                .collect();
            Calculator::from_json(format!("[{}]", parts.join(","))).ok()
        };
        self.calculator.get_or_init(read).as_ref()
    }
}

#[cfg(test)]
mod tests {
    use genai_prices::UsageKey;

    use super::*;

    const STALE: &str = "copy the crate's data/prices.json to proxy/meter/genai-prices";

    /// Every model, at its own vendor, at two that resell others' and at none.
    #[test]
    fn the_parts_give_the_prices_of_the_crates_whole_table() {
        let whole = Calculator::bundled();
        let usage = [
            (UsageKey::INPUT_TOKENS, 3e5),
            (UsageKey::CACHE_READ_TOKENS, 7e3),
            (UsageKey::OUTPUT_TOKENS, 11.0),
        ];
        let (usage, now, mut priced) =
            (usage.into_iter().collect(), std::time::SystemTime::now(), 0);
        for (own, model) in whole
            .providers()
            .flat_map(|it| it.models().map(move |model| (it.id(), model.id())))
        {
            for id in [Some(own), Some("azure"), Some("google"), None] {
                let price = |calculator: &Calculator, id| {
                    let mut request = PriceRequest::new(model, &usage).with_timestamp(now);
                    request.provider_id = id;
                    calculator
                        .calculate(&request)
                        .ok()
                        .map(|it| (it.provider_id, it.model_id, it.total_price))
                };
                let vendor = id.map_or_else(|| Vendor::of(model), Vendor::named);
                let found =
                    vendor.and_then(|vendor| price(vendor.calculator()?, Some(vendor.id())));
                assert_eq!(found, price(whole, id), "{model} at {id:?}: {STALE}");
                priced += usize::from(found.is_some());
            }
        }
        assert!(priced > 2000, "{priced}");
    }

    #[test]
    fn a_vendor_is_known_by_its_host() {
        let at = |url| Vendor::at(url).map(Vendor::id);
        assert_eq!(
            (
                at("https://api.groq.com/openai/v1"),
                at("https://llm.example.com/v1")
            ),
            (Some("groq"), None)
        );
    }
}
