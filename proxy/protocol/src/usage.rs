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
    }
}

fn count(usage: &Value, path: &[&str]) -> Option<u64> {
    path.iter().fold(usage, |value, name| &value[name]).as_u64()
}
