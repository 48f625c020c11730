//! What a model's name says about the settings that it refuses. A Provider's own settings outrank
//! these.

/// Returns Claude's version, from any of its spellings: `claude-3-5-haiku`,
/// `us.anthropic.claude-opus-4-1-20250805-v1:0`.
pub(crate) fn claude(model: &str) -> Option<(u32, u32)> {
    version(model.split_once("claude-")?.1)
}

pub(crate) fn gemini(model: &str) -> Option<(u32, u32)> {
    version(model.split_once("gemini-")?.1)
}

/// Whether one of OpenAI's models reasons; `None` for any other name.
pub(crate) fn openai_reasons(model: &str) -> Option<bool> {
    let name = model
        .trim_start_matches("openai/")
        .trim_start_matches("ft:");
    match name
        .strip_prefix("gpt-")
        .or(name.strip_prefix("chatgpt-"))
        .unwrap_or(name)
        .as_bytes()
    {
        [b'o', b'1'..=b'9', ..] => Some(true),
        _ if !name.contains("gpt-") => None,
        [b'3' | b'4', ..] => Some(false),
        [b'5'..=b'9', ..] => Some(!name.contains("-chat")),
        _ => None,
    }
}

/// Reads the first one or two short numbers. A date is no version.
fn version(text: &str) -> Option<(u32, u32)> {
    let number = |part: &str| part.parse().ok().filter(|_| part.len() <= 2);
    let mut parts = text
        .split(['-', '.', '@'])
        .skip_while(|part| number(part).is_none());
    Some((
        number(parts.next()?)?,
        parts.next().and_then(number).unwrap_or(0),
    ))
}
