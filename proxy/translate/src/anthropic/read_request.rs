//! Reads a Messages request into a conversation.

use super::thinking;
use crate::conversation::{
    Content, Conversation, Media, MediaKind, MediaSource, OutputFormat, Part, Role, Setting, Tool,
    ToolCall, ToolChoice, flatten,
};
use crate::fields::{DroppedFields, Fields, Untranslatable};

const BILLING_NOTE: &str = "x-anthropic-billing-header";
const SETTINGS: [(&str, Setting); 6] = [
    ("max_tokens", Setting::MaxTokens),
    ("temperature", Setting::Temperature),
    ("top_p", Setting::TopP),
    ("top_k", Setting::TopK),
    ("stop_sequences", Setting::Stop),
    ("cache_control", Setting::Cache),
];

pub(crate) fn read_request(
    fields: &mut Fields,
    conversation: &mut Conversation,
) -> Result<(), Untranslatable> {
    fields.refuse(&["mcp_servers", "container"])?;
    read_settings(fields, conversation)?;
    read_system(fields, conversation)?;
    for mut message in fields.objects("messages")? {
        let role = match message.required("role")?.as_str() {
            "user" => Role::User,
            "assistant" => Role::Assistant,
            "system" => Role::System,
            _ => {
                return Err(Untranslatable::malformed(
                    "role",
                    "user, assistant or system",
                ));
            }
        };
        let parts = read_blocks(&mut message, "content", &mut conversation.dropped)?;
        conversation.push(role, parts);
    }
    read_tools(fields, conversation)
}

fn read_settings(
    fields: &mut Fields,
    conversation: &mut Conversation,
) -> Result<(), Untranslatable> {
    let settings = &mut conversation.settings;
    settings.read(fields, &SETTINGS);
    settings.read(
        &mut fields.object("metadata")?,
        &[("metadata.user_id", Setting::User)],
    );
    thinking::read(fields, settings)?;

    let mut config = fields.object("output_config")?;
    settings.read(&mut config, &[("output_config.effort", Setting::Effort)]);
    if let Some(format) = config.take("format").or(fields.take("output_format")) {
        let mut format = Fields::of(format, "format")?;
        conversation.output = OutputFormat::read(format.text("type")?.as_deref(), format)?;
    }
    config.finish("output_config.", &mut conversation.dropped);
    Ok(())
}

fn read_system(fields: &mut Fields, conversation: &mut Conversation) -> Result<(), Untranslatable> {
    let mut system = read_blocks(fields, "system", &mut conversation.dropped)?;
    if system.iter().any(is_billing_note) {
        system.retain(|part| !is_billing_note(part));
        conversation.dropped.add(BILLING_NOTE);
    }
    conversation.push(Role::System, system);
    Ok(())
}

/// Claude Code starts with a note of one line to Anthropic, which changes with each request. Any
/// other provider's prompt cache would therefore miss from the first line on.
fn is_billing_note(part: &Part) -> bool {
    let Content::Text(text) = &part.content else {
        return false;
    };
    let rest = text.strip_prefix(BILLING_NOTE);
    rest.is_some_and(|rest| rest.starts_with(':') && !rest.trim_end().contains('\n'))
}

fn read_tools(fields: &mut Fields, conversation: &mut Conversation) -> Result<(), Untranslatable> {
    for mut tool in fields.objects("tools")? {
        // These run at Anthropic, or have a schema that only Claude knows.
        if let Some(kind) = tool.text("type")?.filter(|kind| kind != "custom") {
            return Err(Untranslatable::feature(format_args!("the tool `{kind}`")));
        }
        conversation
            .tools
            .push(Tool::function(tool, "input_schema")?);
    }

    let mut choice = fields.object("tool_choice")?;
    conversation.choice = match choice.text("type")?.as_deref() {
        Some("tool") => Some(ToolChoice::Tool(choice.required("name")?)),
        Some(word) => Some(ToolChoice::named(word)?),
        None => None,
    };
    if choice.is_true("disable_parallel_tool_use") {
        let name = "tool_choice.disable_parallel_tool_use";
        conversation
            .settings
            .set(Setting::ParallelCalls, name, Some(false.into()));
    }
    Ok(())
}

fn read_blocks(
    fields: &mut Fields,
    name: &str,
    dropped: &mut DroppedFields,
) -> Result<Vec<Part>, Untranslatable> {
    let blocks = fields.blocks(name, "text")?.into_iter();
    blocks
        .filter_map(|block| read_block(block, dropped).transpose())
        .collect()
}

/// Returns `None` for a block that is dropped.
fn read_block(
    mut block: Fields,
    dropped: &mut DroppedFields,
) -> Result<Option<Part>, Untranslatable> {
    let cache = block.take("cache_control");
    let content = match block.required("type")?.as_str() {
        "text" => Content::Text(block.required("text")?),
        "image" => read_source(MediaKind::Image, &mut block, dropped)?,
        "document" => read_source(MediaKind::Document, &mut block, dropped)?,
        "thinking" | "redacted_thinking" => thinking::read_block(&mut block)?,
        "tool_use" => {
            let arguments = block
                .take("input")
                .map(|input| input.to_string())
                .unwrap_or_default();
            Content::Call(ToolCall::read(
                &block.required("id")?,
                block.required("name")?,
                arguments,
            ))
        }
        "tool_result" => {
            let failed = block.is_true("is_error");
            let id = block.required("tool_use_id")?;
            let mut result =
                Part::result(&id, read_blocks(&mut block, "content", dropped)?, failed);
            result.cache = cache.or(result.cache);
            return Ok(Some(result));
        }
        // Every tool is sent up front, so the model only needs to hear which one was found.
        "tool_reference" => Content::Text(format!(
            "The tool {} is available.",
            block.required("tool_name")?
        )),
        "search_result" => {
            let title = block.text("title")?.unwrap_or_default();
            let source = block.text("source")?.unwrap_or_default();
            let text = flatten(read_blocks(&mut block, "content", dropped)?).text;
            Content::Text(format!("{title} ({source})\n{text}"))
        }
        kind if is_from_server_tool(kind) => {
            dropped.add(kind);
            return Ok(None);
        }
        other => {
            return Err(Untranslatable::feature(format_args!(
                "content of type `{other}`"
            )));
        }
    };
    Ok(Some(Part { content, cache }))
}

/// Whether a block tells what a server-side tool did in an earlier turn. The text that came of it
/// is still there without it.
fn is_from_server_tool(kind: &str) -> bool {
    kind.ends_with("_tool_use")
        || kind.ends_with("_tool_result")
        || matches!(kind, "tool_addition" | "tool_removal")
}

fn read_source(
    kind: MediaKind,
    block: &mut Fields,
    dropped: &mut DroppedFields,
) -> Result<Content, Untranslatable> {
    let mut source = block.object("source")?;
    let source = match source.required("type")?.as_str() {
        "base64" => MediaSource::Base64 {
            media_type: source.required("media_type")?,
            data: source.required("data")?,
        },
        "url" => MediaSource::Url(source.required("url")?),
        "text" => return Ok(Content::Text(source.required("data")?)),
        "content" => {
            return Ok(Content::Text(
                flatten(read_blocks(&mut source, "content", dropped)?).text,
            ));
        }
        other => {
            return Err(Untranslatable::feature(format_args!(
                "a source of type `{other}`"
            )));
        }
    };
    Ok(Content::Media(Media {
        name: block.text("title")?,
        ..Media::new(kind, source)
    }))
}
