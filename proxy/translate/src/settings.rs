//! The settings of a request that an upstream may lack.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::fields::{DroppedFields, Fields};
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
    /// This is present only when it is false.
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

/// Each setting has the caller's name for it. What no writer takes is reported as dropped.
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

    /// Returns null if the setting is absent.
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

    /// Takes the caller's limit, within the model's.
    pub fn max_tokens(&mut self, to: &Destination<'_>) -> Option<u64> {
        self.take(Setting::MaxTokens)
            .as_u64()
            .map(|asked| asked.min(to.max_output_tokens.unwrap_or(u64::MAX)))
    }

    /// Returns the effort that was asked for. A budget of tokens stands for the nearest effort.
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

    /// Returns the budget that was asked for. An effort stands for a budget of its size.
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

    /// Takes OpenAI's word for the effort, if this model accepts one.
    pub fn take_openai_effort(&mut self, to: &Destination<'_>) -> Value {
        let is_known_to_reason = to.reasoning.or(family::openai_reasons(to.model));
        let accepts_effort = is_known_to_reason.unwrap_or(!to.is_at(&["mistral.ai"]));
        // Few models know "none", and a caller who merely switched thinking off did not choose the
        // word.
        let is_switched_off = self.peek(Setting::Thinking) == Some(&Value::Bool(false));
        if !accepts_effort || is_switched_off {
            return Value::Null;
        }
        let effort = match self.effort() {
            None => return Value::Null,
            Some("max") => "high".into(),
            Some(effort) => effort.into(),
        };
        self.take_reasoning();
        effort
    }

    /// Takes the user's id, unless it is longer than OpenAI allows.
    pub fn take_openai_user(&mut self) -> Value {
        let user = self.peek(Setting::User).and_then(Value::as_str);
        self.take_if(user.is_some_and(|user| user.len() <= 64), Setting::User)
    }

    /// Takes the temperature for an upstream whose scale ends at 1.
    pub fn take_temperature_up_to_one(&mut self) -> Value {
        match self.take(Setting::Temperature) {
            temperature if temperature.as_f64() > Some(1.0) => 1.into(),
            temperature => temperature,
        }
    }

    pub fn report_unused(&self, dropped: &mut DroppedFields) {
        for (name, _value) in self.0.values() {
            dropped.add(name);
        }
    }
}
