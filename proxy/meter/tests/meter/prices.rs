use std::collections::BTreeMap;
use std::sync::LazyLock;

use genai_prices::{Calculator, PriceRequest, UsageKey};
use penstock_meter::{Prices, cost};
use penstock_protocol::{ServiceTier, Usage};
use penstock_snapshot::{Endpoint, Price, Provider, Usd};
use proptest::prelude::*;
use serde_json::{Value, json};

static TABLE: LazyLock<Calculator> = LazyLock::new(|| {
    Calculator::from_json(include_str!("../../genai-prices/prices.json")).unwrap()
});

fn provider(type_: &str, url: &str, more: Value) -> Prices {
    let mut provider =
        json!({"upstream": {"type": type_, "baseUrl": url, "modelMapping": {"alias": "real"}}});
    provider
        .as_object_mut()
        .unwrap()
        .extend(more.as_object().cloned().unwrap_or_default());
    Prices::new(&BTreeMap::from([(
        "p".to_owned(),
        serde_json::from_value::<Provider>(provider).unwrap(),
    )]))
}

fn anthropic(counts: Value) -> Usage {
    let mut usage = Usage::default();
    usage.update_from_anthropic(&counts);
    usage
}

fn sonnet(counts: Value) -> String {
    let prices = provider("Anthropic", "https://api.anthropic.com/v1", json!({}));
    cost(
        &prices
            .of("p", "claude-sonnet-4-5-20250929", Endpoint::Chat, None)
            .unwrap(),
        &anthropic(counts),
    )
    .to_string()
}

#[test]
fn written_tokens_are_priced_once() {
    assert_eq!(
        sonnet(
            json!({"input_tokens": 3, "cache_creation_input_tokens": 12304, "output_tokens": 550})
        ),
        "0.054399"
    );
}

#[test]
fn hourly_writes_have_their_own_rate_in_each_tier() {
    let written = |input: u64| {
        let hourly = json!({"ephemeral_1h_input_tokens": 1000});
        sonnet(json!({
            "input_tokens": input,
            "cache_creation_input_tokens": 3000,
            "cache_creation": hourly,
        }))
    };
    // 197,000 at 3, 2,000 at 3.75 and 1,000 at 6; one token more, and every rate doubles.
    assert_eq!(
        (written(197_000), written(197_001)),
        ("0.6045".into(), "1.209006".into())
    );
}

#[test]
fn an_unknown_price_is_not_zero() {
    let known = |prices: Prices, model, endpoint| prices.of("p", model, endpoint, None).is_some();
    let openai = |url| provider("OpenAI", url, json!({}));
    assert!(known(
        openai("https://llm.example.com/v1"),
        "gpt-4o",
        Endpoint::Chat
    ));
    assert!(!known(
        openai("https://api.openai.com/v1"),
        "our-fine-tune",
        Endpoint::Chat
    ));
    assert!(!known(
        openai("https://api.openai.com/v1"),
        "whisper-1",
        Endpoint::AudioTranscription
    ));
    assert!(!known(
        provider("Ollama", "http://localhost:11434", json!({})),
        "deepseek-chat",
        Endpoint::Chat
    ));
}

#[test]
fn a_providers_own_price_follows_its_mapping() {
    let price = Price {
        per_request: Usd(7),
        ..Price::default()
    };
    let prices = provider(
        "OpenAI",
        "https://api.openai.com/v1",
        json!({"prices": {"alias": price, "gpt-4o": price}}),
    );
    for model in ["real", "gpt-4o"] {
        assert_eq!(*prices.of("p", model, Endpoint::Chat, None).unwrap(), price);
    }
}

#[test]
fn the_service_tier_changes_the_price() {
    let prices = provider("OpenAI", "https://api.openai.com/v1", json!({}));
    let output = |tier| {
        prices
            .of("p", "gpt-5.4", Endpoint::Chat, tier)
            .unwrap()
            .rates
            .output
    };
    assert!(
        output(Some(ServiceTier::Flex)) < output(None)
            && output(None) < output(Some(ServiceTier::Priority))
    );
}

/// Returns a usage with every kind of token. A large scale reaches the tiers for long prompts.
fn mixed_usage(scale: u64) -> Usage {
    let mut usage = Usage::default();
    usage.input = 701 * scale;
    usage.cache_read = 503 * scale;
    usage.cache_write = 307 * scale;
    usage.cache_write_1h = 101;
    usage.output = 997;
    usage.reasoning = 211;
    usage.details.audio_input = 53;
    usage.details.image_input = 59;
    usage.details.audio_output = 61;
    usage.details.image_output = 67;
    usage.details.web_searches = 2;
    usage.details.file_searches = 3;
    usage
}

/// Returns what the price table's own calculator charges, in dollars.
fn tables_total(vendor: &str, model: &str, usage: &Usage) -> Option<f64> {
    let counts = [
        (UsageKey::INPUT_TOKENS, usage.prompt()),
        (UsageKey::CACHE_READ_TOKENS, usage.cache_read),
        (UsageKey::CACHE_WRITE_TOKENS, usage.cache_write),
        (UsageKey::CACHE_WRITE_1H_TOKENS, usage.cache_write_1h),
        (UsageKey::OUTPUT_TOKENS, usage.output),
        (UsageKey::OUTPUT_REASONING_TOKENS, usage.reasoning),
        (UsageKey::INPUT_AUDIO_TOKENS, usage.details.audio_input),
        (UsageKey::INPUT_IMAGE_TOKENS, usage.details.image_input),
        (UsageKey::OUTPUT_AUDIO_TOKENS, usage.details.audio_output),
        (UsageKey::OUTPUT_IMAGE_TOKENS, usage.details.image_output),
        (UsageKey::WEB_SEARCHES, usage.details.web_searches),
        (UsageKey::STORAGE_SEARCHES, usage.details.file_searches),
    ];
    let counts = counts
        .into_iter()
        .map(|(kind, count)| (kind, count as f64))
        .collect();
    let request = PriceRequest::new(model, &counts).with_provider_id(vendor);
    let total = TABLE.calculate(&request).ok()?;
    Some(total.total_price)
}

#[test]
fn the_rates_that_are_read_off_give_the_tables_own_totals() {
    let vendors = [
        ("openai", "https://api.openai.com/v1"),
        ("anthropic", "https://api.anthropic.com/v1"),
        ("google", "https://generativelanguage.googleapis.com/v1beta"),
        ("aws", "https://bedrock-runtime.us-east-1.amazonaws.com"),
        ("perplexity", "https://api.perplexity.ai"),
    ];
    let mut compared = 0;
    for (vendor, url) in vendors {
        let prices = provider("OpenAI", url, json!({}));
        let listed = TABLE.find_provider(Some(vendor), None).unwrap().unwrap();
        for (model, scale) in listed.models().zip([1, 300].into_iter().cycle()) {
            let model = model.id();
            let usage = mixed_usage(scale);
            let Some(theirs) = tables_total(vendor, model, &usage) else {
                continue;
            };
            let price = prices.of("p", model, Endpoint::Chat, None).unwrap();
            let ours = cost(&price, &usage);
            let billionths_apart = (ours.0 as f64 - theirs * 1e9).abs();
            assert!(billionths_apart <= 1.0, "{model}: {ours} {theirs}");
            compared += 1;
        }
    }
    assert!(compared > 150, "{compared}");
}

proptest! {
    #[test]
    fn dollars_are_read_as_they_are_written(
        billionths in 0..=9_000_000_000_000_000u64,
        zeros in 0..12usize,
    ) {
        let amount = Usd(billionths);
        let mut text = amount.to_string();
        prop_assert_eq!(text.parse().ok(), Some(amount));

        if !text.contains('.') {
            text.push('.');
        }
        text += &"0".repeat(zeros);
        prop_assert_eq!(text.parse().ok(), Some(amount));
    }

    #[test]
    fn what_is_not_dollars_is_refused(
        text in "-1|\\+1|1e3|\\$5|9000000\\.1|0\\.0000000001|\\.5|1\\.2\\.3|[0-9]{25}1|",
    ) {
        prop_assert!(text.parse::<Usd>().is_err());
    }
}
