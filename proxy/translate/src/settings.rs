//! The settings of a request that an upstream may lack.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::fields::{Dropped, Fields};
use crate::{Destination, family};

/// Something that a request can do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Setting {
    MaxTokens,
    Temperature,
    TopP,
    TopK,
    /// A list of strings.
    Stop,
    Seed,
    FrequencyPenalty,
    PresencePenalty,
    /// Present only as false.
    ParallelCalls,
    /// `none`, `minimal`, `low`, `medium`, `high`, `xhigh` or `max`.
    Effort,
    /// False, true, or a budget of tokens.
    Thinking,
    User,
    /// Anthropic's `cache_control` for the whole request.
    Cache,
    CacheKey,
    Verbosity,
}

/// Each with the caller's name for it. What no writer takes is reported as dropped.
#[derive(Debug, Default)]
pub(crate) struct Settings(BTreeMap<Setting, (&'static str, Value)>);

impl Settings {
    pub fn set(&mut self, setting: Setting, name: &'static str, value: Option<Value>) {
        let value = match (setting, value) {
            (Setting::Stop, Some(one @ Value::String(_))) => json!([one]),
            (Setting::ParallelCalls, Some(Value::Bool(true))) | (_, None) => return,
            (_, Some(value)) => value,
        };
        self.0.insert(setting, (name, value));
    }

    /// Of two fields for one setting, the later wins. A name's last part is the field in `fields`.
    pub fn read(&mut self, fields: &mut Fields, table: &[(&'static str, Setting)]) {
        for (name, setting) in table {
            self.set(
                *setting,
                name,
                fields.take(name.rsplit('.').next().unwrap_or(name)),
            );
        }
    }

    pub fn peek(&self, setting: Setting) -> Option<&Value> {
        self.0.get(&setting).map(|(_, value)| value)
    }

    /// Null if it is not set.
    pub fn take(&mut self, setting: Setting) -> Value {
        self.0
            .remove(&setting)
            .map(|(_, value)| value)
            .unwrap_or_default()
    }

    pub fn take_if(&mut self, wanted: bool, setting: Setting) -> Value {
        if wanted {
            self.take(setting)
        } else {
            Value::Null
        }
    }

    /// The caller's limit, within the model's.
    pub fn max_tokens(&mut self, to: &Destination<'_>) -> Option<u64> {
        self.take(Setting::MaxTokens)
            .as_u64()
            .map(|asked| asked.min(to.max_output_tokens.unwrap_or(u64::MAX)))
    }

    /// The effort that was asked for, if any, with a budget standing for one.
    pub fn effort(&self) -> Option<&str> {
        match (
            self.peek(Setting::Thinking),
            self.peek(Setting::Effort).and_then(Value::as_str),
        ) {
            (Some(Value::Bool(false)), _) => Some("none"),
            (_, Some(effort)) => Some(effort),
            (Some(budget), None) => Some(match budget.as_u64() {
                Some(..4096) => "low",
                Some(..16_384) | None => "medium",
                Some(_) => "high",
            }),
            (None, None) => None,
        }
    }

    /// The budget that was asked for, if any, with an effort standing for one.
    pub fn budget(&self) -> Option<u64> {
        let by_effort = |effort| match effort {
            "none" => 0,
            "minimal" => 1024,
            "low" => 2048,
            "medium" => 8192,
            _ => 24_576,
        };
        self.peek(Setting::Thinking)
            .and_then(Value::as_u64)
            .or(self.effort().map(by_effort))
    }

    pub fn take_reasoning(&mut self) {
        self.0
            .retain(|setting, _| !matches!(setting, Setting::Effort | Setting::Thinking));
    }

    /// OpenAI's word for the effort, if this model takes one.
    pub fn take_openai_effort(&mut self, to: &Destination<'_>) -> Value {
        let takes = to
            .reasoning
            .or(family::openai_reasons(to.model))
            .unwrap_or(!to.is_at(&["mistral.ai"]));
        // Few models know "none", and a caller who merely switched thinking off did not choose the word.
        let Some(effort) = self
            .effort()
            .filter(|_| takes && self.peek(Setting::Thinking) != Some(&false.into()))
        else {
            return Value::Null;
        };
        let effort = if effort == "max" { "high" } else { effort }.into();
        self.take_reasoning();
        effort
    }

    pub fn name_the_rest(&self, dropped: &mut Dropped) {
        self.0.values().for_each(|(name, _)| dropped.add(name));
    }
}
