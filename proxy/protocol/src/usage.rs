//! Token counts, read from each format's way of reporting them.

use serde_json::{Value, json};

/// Tokens used. `input`, `cache_read`, `cache_write` and `output` never overlap, whatever the
/// provider's habit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Input that was neither read from a cache nor written to one.
    pub input: u64,
    pub cache_read: u64,
    pub cache_write: u64,
    /// The part of `cache_write` that is kept for an hour.
    pub cache_write_1h: u64,
    /// All output, reasoning included.
    pub output: u64,
    /// The part of `output` that was reasoning.
    pub reasoning: u64,
    /// The part of all input that the provider read to compact a conversation.
    pub compaction_input: u64,
    /// What else decides the bill.
    pub details: BillingDetails,
}

/// What a provider reports beside the numbers of tokens, and prices differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BillingDetails {
    /// The tier that served, if the reply names one.
    pub tier: Option<ServiceTier>,
    /// The parts of the input that were audio, and images.
    pub audio_input: u64,
    pub image_input: u64,
    /// The parts of the output that were audio, and images.
    pub audio_output: u64,
    pub image_output: u64,
    /// How many images an API for images has returned.
    pub images: u64,
    /// How often the provider's own tools have searched the web, and stored files.
    pub web_searches: u64,
    pub file_searches: u64,
}

/// A class of service with prices of its own: OpenAI's `service_tier`, or Anthropic's `speed`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ServiceTier {
    Standard,
    Flex,
    Priority,
    Fast,
    Ultrafast,
}

impl ServiceTier {
    /// Returns the tier of this name. `auto` names none.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "default" | "standard" | "scale" => Some(Self::Standard),
            "flex" => Some(Self::Flex),
            "priority" => Some(Self::Priority),
            "fast" => Some(Self::Fast),
            "ultrafast" => Some(Self::Ultrafast),
            _ => None,
        }
    }

    /// Returns the name that OpenAI has for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Standard => "default",
            Self::Flex => "flex",
            Self::Priority => "priority",
            Self::Fast => "fast",
            Self::Ultrafast => "ultrafast",
        }
    }
}

impl BillingDetails {
    fn plus(self, other: Self) -> Self {
        Self {
            tier: self.tier.or(other.tier),
            audio_input: self.audio_input.saturating_add(other.audio_input),
            image_input: self.image_input.saturating_add(other.image_input),
            audio_output: self.audio_output.saturating_add(other.audio_output),
            image_output: self.image_output.saturating_add(other.image_output),
            images: self.images.saturating_add(other.images),
            web_searches: self.web_searches.saturating_add(other.web_searches),
            file_searches: self.file_searches.saturating_add(other.file_searches),
        }
    }
}

impl Usage {
    /// Returns all input, cached or not.
    pub fn prompt(&self) -> u64 {
        self.input
            .saturating_add(self.cache_read)
            .saturating_add(self.cache_write)
    }

    /// Returns all input and output.
    pub fn total(&self) -> u64 {
        self.prompt().saturating_add(self.output)
    }

    /// Returns the tokens of two calls together.
    pub fn plus(self, other: Self) -> Self {
        Self {
            input: self.input.saturating_add(other.input),
            cache_read: self.cache_read.saturating_add(other.cache_read),
            cache_write: self.cache_write.saturating_add(other.cache_write),
            cache_write_1h: self.cache_write_1h.saturating_add(other.cache_write_1h),
            output: self.output.saturating_add(other.output),
            reasoning: self.reasoning.saturating_add(other.reasoning),
            compaction_input: self.compaction_input.saturating_add(other.compaction_input),
            details: self.details.plus(other.details),
        }
    }

    /// Reads the `usage` of any OpenAI operation, in which the input count includes cached tokens.
    pub fn from_openai(usage: &Value) -> Self {
        Self::read_openai(|path| count(usage, path))
    }

    /// Reads OpenAI's usage. `count` gives the number at a path.
    pub(crate) fn read_openai(count: impl Fn(&[&str]) -> Option<u64>) -> Self {
        // Chat completions and the Responses API have different names for the same counts.
        let input_detail = |name| {
            count(&["prompt_tokens_details", name])
                .or_else(|| count(&["input_tokens_details", name]))
        };
        let output_detail = |name| {
            count(&["completion_tokens_details", name])
                .or_else(|| count(&["output_tokens_details", name]))
        };
        let prompt = count(&["prompt_tokens"])
            .or_else(|| count(&["input_tokens"]))
            .unwrap_or(0);
        let stated_output = count(&["completion_tokens"])
            .or_else(|| count(&["output_tokens"]))
            .unwrap_or(0);

        let cache_read = input_detail("cached_tokens")
            .or_else(|| count(&["prompt_cache_hit_tokens"]))
            .unwrap_or(0);
        let cache_write = input_detail("cache_write_tokens").unwrap_or(0);

        // Gemini's compatible API counts its thinking in the total alone.
        let total = count(&["total_tokens"]).unwrap_or(0);
        let output = stated_output.max(total.saturating_sub(prompt));
        let unstated_output = if stated_output > 0 {
            output - stated_output
        } else {
            0
        };
        let stated_reasoning = output_detail("reasoning_tokens").unwrap_or(0);

        Self {
            input: prompt
                .saturating_sub(cache_read)
                .saturating_sub(cache_write),
            cache_read,
            cache_write,
            cache_write_1h: input_detail("cache_write_1h_tokens").unwrap_or(0),
            output,
            reasoning: stated_reasoning.max(unstated_output),
            compaction_input: 0,
            details: BillingDetails {
                audio_input: input_detail("audio_tokens")
                    // Transcriptions spell the name of their details differently.
                    .or_else(|| count(&["input_token_details", "audio_tokens"]))
                    .unwrap_or(0),
                image_input: input_detail("image_tokens").unwrap_or(0),
                audio_output: output_detail("audio_tokens").unwrap_or(0),
                image_output: output_detail("image_tokens").unwrap_or(0),
                ..BillingDetails::default()
            },
        }
    }

    /// Returns the details of the input, as [`Self::from_openai`] reads them. OpenAI has no field
    /// for the one-hour cache.
    pub fn openai_details(&self) -> Value {
        let mut details =
            json!({"cached_tokens": self.cache_read, "cache_write_tokens": self.cache_write});
        if self.cache_write_1h > 0 {
            details["cache_write_1h_tokens"] = self.cache_write_1h.into();
        }
        details
    }

    /// Reads Anthropic's `usage`. Its counts are totals: one that is present replaces the last,
    /// even if it is smaller.
    pub fn update_from_anthropic(&mut self, usage: &Value) {
        self.read_anthropic(|path| count(usage, path));
        self.note_tier(usage["speed"].as_str());
    }

    /// Notes the tier that a reply names, if it names one.
    pub fn note_tier(&mut self, name: Option<&str>) {
        if let Some(tier) = name.and_then(ServiceTier::named) {
            self.details.tier = Some(tier);
        }
    }

    pub(crate) fn read_anthropic(&mut self, count: impl Fn(&[&str]) -> Option<u64>) {
        let update = |total: &mut u64, path: &[&str]| {
            if let Some(tokens) = count(path) {
                *total = tokens;
            }
        };
        update(&mut self.input, &["input_tokens"]);
        update(&mut self.cache_read, &["cache_read_input_tokens"]);
        update(&mut self.cache_write, &["cache_creation_input_tokens"]);
        update(
            &mut self.cache_write_1h,
            &["cache_creation", "ephemeral_1h_input_tokens"],
        );
        update(&mut self.output, &["output_tokens"]);
        update(
            &mut self.reasoning,
            &["output_tokens_details", "thinking_tokens"],
        );
        update(
            &mut self.details.web_searches,
            &["server_tool_use", "web_search_requests"],
        );
    }
}

fn count(usage: &Value, path: &[&str]) -> Option<u64> {
    path.iter().fold(usage, |value, name| &value[name]).as_u64()
}
