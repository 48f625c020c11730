//! Claude's thinking: its setting and its blocks, which Bedrock and chat callers share.

use serde_json::{Value, json};

use crate::conversation::{Choice, Content, Conversation, Role, Setting};
use crate::fields::{Fields, Unfit, object};
use crate::seal::Seal;
use crate::settings::Settings;
use crate::{Destination, family};

const MIN_BUDGET: u64 = 1024;

pub(crate) fn read(fields: &mut Fields, settings: &mut Settings) -> Result<(), Unfit> {
    let mut thinking = fields.object("thinking")?;
    let wanted = thinking.text("type")?.map(|type_| {
        thinking
            .take("budget_tokens")
            .unwrap_or((type_ != "disabled").into())
    });
    settings.set(Setting::Thinking, "thinking", wanted);
    Ok(())
}

pub(crate) fn read_block(block: &mut Fields) -> Result<Content, Unfit> {
    let (signature, data) = (
        block.text("signature")?.unwrap_or_default(),
        block.text("data")?.unwrap_or_default(),
    );
    let seal = Seal::new(&signature).or_else(|| Seal::redacted(&data));
    let seal = seal.map(|seal| Seal::unwrap(&seal.value).map_or(seal, |(unwrapped, _)| unwrapped));
    Ok(Content::Thinking {
        text: block.text("thinking")?.unwrap_or_default(),
        seal,
    })
}

/// For a caller. Thinking that nobody signed has an empty signature.
pub(crate) fn write_block(text: &str, seal: Option<&Seal>) -> Value {
    block(
        text,
        seal.is_some_and(|seal| seal.redacted),
        seal.map(Seal::wrap_unless_claudes).unwrap_or_default(),
    )
}

pub(crate) fn block(text: &str, redacted: bool, value: String) -> Value {
    match redacted {
        true => json!({"type": "redacted_thinking", "data": value}),
        false => json!({"type": "thinking", "thinking": text, "signature": value}),
    }
}

/// The settings that depend on Claude's version and on each other. Null is left out.
#[derive(Default)]
pub(crate) struct Tuning {
    pub max_tokens: u64,
    pub thinking: Value,
    pub effort: Value,
    pub temperature: Value,
    pub top_p: Value,
    pub top_k: Value,
}

/// The turns must already alternate.
pub(crate) fn tune(conversation: &mut Conversation, to: &Destination<'_>) -> Tuning {
    let version = family::claude(to.model);
    let since = |least| version.is_some_and(|version| version >= least);
    let own_limit = match version {
        Some(version) if version < (3, 5) => 4096,
        Some((3, 5)) => 8192,
        Some((4, 0 | 1)) if to.model.contains("opus") => 32_000,
        Some(_) => 64_000,
        None => 32_000,
    };
    let max_tokens = conversation
        .settings
        .max_tokens(to)
        .or(to.max_output_tokens)
        .unwrap_or(own_limit);
    let mut tuning = Tuning {
        max_tokens,
        ..Tuning::default()
    };

    let forced = matches!(
        conversation.choice,
        Some(Choice::Required | Choice::Tool(_))
    );
    let can_think = to
        .reasoning
        .unwrap_or(version.is_none_or(|version| version >= (3, 7)))
        && !forced;
    let resumes_unthinking = resumes_without_thinking(conversation);
    let settings = &mut conversation.settings;
    match (settings.effort(), settings.budget()) {
        // Thinking is off unless it is asked for, and the newest models refuse to be told so.
        (Some("none"), _) if !since((5, 0)) => settings.take_reasoning(),
        (Some(effort), _) if effort != "none" && can_think && since((4, 6)) => {
            tuning.thinking = json!({"type": "adaptive", "display": "summarized"});
            tuning.effort = match effort {
                "minimal" => "low",
                "xhigh" if !since((4, 7)) => "high",
                effort => effort,
            }
            .into();
            settings.take_reasoning();
        }
        (_, Some(budget @ 1..)) if can_think && max_tokens > MIN_BUDGET && !resumes_unthinking => {
            // The budget is part of max_tokens, and must leave room for an answer.
            let budget = if budget < max_tokens {
                budget
            } else {
                max_tokens / 2
            }
            .max(MIN_BUDGET);
            tuning.thinking =
                object([("type", "enabled".into()), ("budget_tokens", budget.into())]);
            settings.take_reasoning();
        }
        _ => {}
    }
    if tuning.thinking.is_null() && !since((4, 7)) {
        let temperature = settings.take(Setting::Temperature);
        tuning.temperature = if temperature.as_f64() > Some(1.0) {
            1.into()
        } else {
            temperature
        };
        tuning.top_p = settings.take_if(
            tuning.temperature.is_null() || !since((4, 1)),
            Setting::TopP,
        );
        tuning.top_k = settings.take(Setting::TopK);
    }
    tuning
}

/// With a budget, Claude refuses to go on after tool results unless its turn began with thinking, and many clients do
/// not send that back.
fn resumes_without_thinking(conversation: &Conversation) -> bool {
    let is_result = |content: &Content| matches!(content, Content::Result { .. });
    let this_round = conversation.turns.iter().rev().take_while(|turn| {
        turn.role == Role::Assistant || turn.parts.iter().any(|p| is_result(&p.content))
    });
    let first = this_round
        .filter(|turn| turn.role == Role::Assistant)
        .last();
    first.is_some_and(|turn| {
        !turn
            .parts
            .first()
            .is_some_and(|part| matches!(part.content, Content::Thinking { .. }))
    })
}
