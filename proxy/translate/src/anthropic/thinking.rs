//! Claude's thinking: its setting and its blocks, which Bedrock and chat callers share.

use serde_json::{Value, json};

use crate::conversation::{Content, Conversation, Part, Role, Setting, ToolChoice};
use crate::fields::{Fields, Untranslatable};
use crate::opaque_state::OpaqueState;
use crate::settings::Settings;
use crate::{Destination, family};

const MIN_BUDGET: u64 = 1024;

pub(crate) fn read(fields: &mut Fields, settings: &mut Settings) -> Result<(), Untranslatable> {
    let mut thinking = fields.object("thinking")?;
    if let Some(kind) = thinking.text("type")? {
        let is_enabled = kind != "disabled";
        let wanted = thinking.take("budget_tokens").unwrap_or(is_enabled.into());
        settings.set(Setting::Thinking, "thinking", Some(wanted));
    }
    Ok(())
}

pub(crate) fn read_block(block: &mut Fields) -> Result<Content, Untranslatable> {
    let signature = block.text("signature")?.unwrap_or_default();
    let data = block.text("data")?.unwrap_or_default();
    let given = OpaqueState::new(&signature).or_else(|| OpaqueState::redacted(&data));
    // What the gateway has not wrapped is Claude's own.
    let state = given.map(|given| match OpaqueState::from_wrapped(&given.value) {
        Some((unwrapped, _text)) => unwrapped,
        None => given,
    });
    Ok(Content::Thinking {
        text: block.text("thinking")?.unwrap_or_default(),
        state,
    })
}

/// Writes a thinking block for a caller. Thinking that nobody signed has an empty signature.
pub(crate) fn write_block(text: &str, state: Option<&OpaqueState>) -> Value {
    block(
        text,
        state.is_some_and(|state| state.redacted),
        state
            .map(OpaqueState::wrap_unless_claudes)
            .unwrap_or_default(),
    )
}

pub(crate) fn block(text: &str, is_redacted: bool, state: String) -> Value {
    if is_redacted {
        json!({"type": "redacted_thinking", "data": state})
    } else {
        json!({"type": "thinking", "thinking": text, "signature": state})
    }
}

/// The settings that depend on Claude's version and on each other. Null is left out.
#[derive(Default)]
pub(crate) struct GenerationSettings {
    pub max_tokens: u64,
    pub thinking: Value,
    pub effort: Value,
    pub temperature: Value,
    pub top_p: Value,
    pub top_k: Value,
}

/// Takes the settings that this version of Claude accepts. The turns must already alternate.
pub(crate) fn claude_settings(
    conversation: &mut Conversation,
    to: &Destination<'_>,
) -> GenerationSettings {
    let asked_limit = conversation
        .settings
        .max_tokens(to)
        .or(to.max_output_tokens);
    let mut generation = GenerationSettings {
        max_tokens: asked_limit.unwrap_or_else(|| output_limit_of(to.model)),
        ..GenerationSettings::default()
    };
    choose_thinking(&mut generation, conversation, to);

    // Claude refuses sampling settings beside thinking, and from 4.7 on altogether.
    let version = family::claude(to.model);
    if generation.thinking.is_null() && version < Some((4, 7)) {
        let settings = &mut conversation.settings;
        generation.temperature = settings.take_temperature_up_to_one();
        let takes_top_p = generation.temperature.is_null() || version < Some((4, 1));
        generation.top_p = settings.take_if(takes_top_p, Setting::TopP);
        generation.top_k = settings.take(Setting::TopK);
    }
    generation
}

fn output_limit_of(model: &str) -> u64 {
    match family::claude(model) {
        Some(version) if version < (3, 5) => 4096,
        Some((3, 5)) => 8192,
        Some((4, 0 | 1)) if model.contains("opus") => 32_000,
        Some(_) => 64_000,
        None => 32_000,
    }
}

fn choose_thinking(
    generation: &mut GenerationSettings,
    conversation: &mut Conversation,
    to: &Destination<'_>,
) {
    let version = family::claude(to.model);
    let is_at_least = |least| version >= Some(least);
    let forces_call = matches!(
        conversation.choice,
        Some(ToolChoice::Required | ToolChoice::Tool(_))
    );
    let can_think = !forces_call
        && to
            .reasoning
            .unwrap_or(version.is_none() || is_at_least((3, 7)));
    let max_tokens = generation.max_tokens;
    let can_have_budget =
        can_think && max_tokens > MIN_BUDGET && !resumes_without_thinking(conversation);

    let settings = &mut conversation.settings;
    match (settings.effort(), settings.budget()) {
        // Thinking is off unless it is asked for, and the newest models refuse to be told so.
        (Some("none"), _) if !is_at_least((5, 0)) => {}
        (Some(effort), _) if effort != "none" && can_think && is_at_least((4, 6)) => {
            generation.thinking = json!({"type": "adaptive", "display": "summarized"});
            generation.effort = Value::from(match effort {
                "minimal" => "low",
                "xhigh" if !is_at_least((4, 7)) => "high",
                effort => effort,
            });
        }
        (_, Some(asked @ 1..)) if can_have_budget => {
            // The budget is part of max_tokens, and must leave room for an answer.
            let budget = if asked < max_tokens {
                asked
            } else {
                max_tokens / 2
            };
            generation.thinking =
                json!({"type": "enabled", "budget_tokens": budget.max(MIN_BUDGET)});
        }
        // The caller's settings stay, and are reported as dropped.
        _ => return,
    }
    settings.take_reasoning();
}

/// With a budget, Claude refuses to go on after tool results unless its turn began with thinking.
/// Many clients do not send that back.
fn resumes_without_thinking(conversation: &Conversation) -> bool {
    let since_users_last_message = conversation.turns.iter().rev().take_while(|turn| {
        turn.role == Role::Assistant || turn.parts.iter().any(Part::is_tool_result)
    });
    let Some(first_reply) = since_users_last_message
        .filter(|turn| turn.role == Role::Assistant)
        .last()
    else {
        return false;
    };
    let first_content = first_reply.parts.first().map(|part| &part.content);
    !matches!(first_content, Some(Content::Thinking { .. }))
}
