use serde_json::{Value, json};

/// Tokens used. `input`, `cache_read`, `cache_write` and `output` never overlap, whatever the provider's habit.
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
}

impl Usage {
    /// All input, cached or not.
    pub fn prompt(&self) -> u64 {
        self.input
            .saturating_add(self.cache_read)
            .saturating_add(self.cache_write)
    }

    pub fn total(&self) -> u64 {
        self.prompt().saturating_add(self.output)
    }

    /// Reads the `usage` of any OpenAI operation, in which the input count includes cached tokens.
    pub fn from_openai(usage: &Value) -> Self {
        Self::read_openai(|path| count(usage, path))
    }

    /// `count` gives the number at a path.
    pub(crate) fn read_openai(count: impl Fn(&[&str]) -> Option<u64>) -> Self {
        let either = |chat, responses| count(&[chat]).or_else(|| count(&[responses])).unwrap_or(0);
        let detail = |[chat, responses]: [_; 2], name| {
            count(&[chat, name]).or_else(|| count(&[responses, name]))
        };
        let of_input = |name| detail(["prompt_tokens_details", "input_tokens_details"], name);
        let prompt = either("prompt_tokens", "input_tokens");
        let cache_read = of_input("cached_tokens")
            .or_else(|| count(&["prompt_cache_hit_tokens"]))
            .unwrap_or(0);
        let cache_write = of_input("cache_write_tokens").unwrap_or(0);
        let cache_write_1h = of_input("cache_write_1h_tokens").unwrap_or(0);
        let stated = either("completion_tokens", "output_tokens");
        // Gemini's compatible API counts its thinking in the total alone.
        let output = stated.max(count(&["total_tokens"]).unwrap_or(0).saturating_sub(prompt));
        let reasoning = detail(
            ["completion_tokens_details", "output_tokens_details"],
            "reasoning_tokens",
        )
        .unwrap_or(0);
        let unstated = if stated > 0 { output - stated } else { 0 };
        let input = prompt
            .saturating_sub(cache_read)
            .saturating_sub(cache_write);
        Self {
            input,
            cache_read,
            cache_write,
            cache_write_1h,
            output,
            reasoning: reasoning.max(unstated),
        }
    }

    /// The details of the input, as [`Self::from_openai`] reads them. OpenAI has no field for the one-hour cache.
    pub fn openai_details(&self) -> Value {
        let mut details =
            json!({"cached_tokens": self.cache_read, "cache_write_tokens": self.cache_write});
        if self.cache_write_1h > 0 {
            details["cache_write_1h_tokens"] = self.cache_write_1h.into();
        }
        details
    }

    /// Reads Anthropic's `usage`. Its counts are totals: one that is present replaces the last, even if it is smaller.
    pub fn update_from_anthropic(&mut self, usage: &Value) {
        self.read_anthropic(|path| count(usage, path));
    }

    pub(crate) fn read_anthropic(&mut self, count: impl Fn(&[&str]) -> Option<u64>) {
        for (total, path) in [
            (&mut self.input, &["input_tokens"][..]),
            (&mut self.cache_read, &["cache_read_input_tokens"]),
            (&mut self.cache_write, &["cache_creation_input_tokens"]),
            (
                &mut self.cache_write_1h,
                &["cache_creation", "ephemeral_1h_input_tokens"],
            ),
            (&mut self.output, &["output_tokens"]),
            (
                &mut self.reasoning,
                &["output_tokens_details", "thinking_tokens"],
            ),
        ] {
            *total = count(path).unwrap_or(*total);
        }
    }
}

fn count(usage: &Value, path: &[&str]) -> Option<u64> {
    path.iter().fold(usage, |value, name| &value[name]).as_u64()
}
