use super::thinking;
use crate::conversation::{
    Call, Choice, Content, Conversation, Media, MediaKind, Output, Part, Role, Setting, Source,
    Tool, flatten,
};
use crate::fields::{Dropped, Fields, Unfit};

const BILLING: &str = "x-anthropic-billing-header";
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
) -> Result<(), Unfit> {
    fields.refuse(&["mcp_servers", "container"])?;
    conversation.settings.read(fields, &SETTINGS);
    conversation.settings.read(
        &mut fields.object("metadata")?,
        &[("metadata.user_id", Setting::User)],
    );
    thinking::read(fields, &mut conversation.settings)?;

    let mut config = fields.object("output_config")?;
    conversation
        .settings
        .read(&mut config, &[("output_config.effort", Setting::Effort)]);
    if let Some(format) = config.take("format").or(fields.take("output_format")) {
        let mut format = Fields::of(format, "format")?;
        conversation.output = Output::read(format.text("type")?.as_deref(), format)?;
    }
    config.finish("output_config.", &mut conversation.dropped);

    let mut system = read_blocks(fields, "system", &mut conversation.dropped)?;
    // Claude Code's note to Anthropic changes with each request, so any other prompt cache would miss from its first line.
    let is_billing = |part: &mut Part| matches!(&part.content, Content::Text(text) if text.strip_prefix(BILLING).is_some_and(|rest| rest.starts_with(':') && !rest.trim_end().contains('\n')));
    system
        .extract_if(.., is_billing)
        .for_each(|_| conversation.dropped.add(BILLING));
    conversation.push(Role::System, system);
    for mut message in fields.objects("messages")? {
        let role = match message.required("role")?.as_str() {
            "user" => Role::User,
            "assistant" => Role::Assistant,
            "system" => Role::System,
            _ => return Err(Unfit::malformed("role", "user, assistant or system")),
        };
        let parts = read_blocks(&mut message, "content", &mut conversation.dropped)?;
        conversation.push(role, parts);
    }
    for mut tool in fields.objects("tools")? {
        // These run at Anthropic, or have a schema that only Claude knows.
        if let Some(type_) = tool.text("type")?.filter(|type_| type_ != "custom") {
            return Err(Unfit::feature(format_args!("the tool `{type_}`")));
        }
        conversation
            .tools
            .push(Tool::function(tool, "input_schema")?);
    }

    let mut choice = fields.object("tool_choice")?;
    conversation.choice = match choice.text("type")?.as_deref() {
        Some("tool") => Some(Choice::Tool(choice.required("name")?)),
        word => word.map(Choice::named).transpose()?,
    };
    let parallel = choice
        .take("disable_parallel_tool_use")
        .map(|disabled| (disabled != true).into());
    conversation.settings.set(
        Setting::ParallelCalls,
        "tool_choice.disable_parallel_tool_use",
        parallel,
    );
    Ok(())
}

fn read_blocks(fields: &mut Fields, name: &str, dropped: &mut Dropped) -> Result<Vec<Part>, Unfit> {
    let blocks = fields.blocks(name, "text")?.into_iter();
    blocks
        .filter_map(|block| read_block(block, dropped).transpose())
        .collect()
}

fn read_block(mut block: Fields, dropped: &mut Dropped) -> Result<Option<Part>, Unfit> {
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
            Content::Call(Call::read(
                &block.required("id")?,
                block.required("name")?,
                arguments,
            ))
        }
        "tool_result" => {
            let failed = block.take("is_error").is_some_and(|failed| failed == true);
            let result = Part::result(
                &block.required("tool_use_id")?,
                read_blocks(&mut block, "content", dropped)?,
                failed,
            );
            return Ok(Some(Part {
                cache: cache.or(result.cache),
                ..result
            }));
        }
        // Every tool is sent up front, so the model only needs to hear which one was found.
        "tool_reference" => Content::Text(format!(
            "The tool {} is available.",
            block.required("tool_name")?
        )),
        "search_result" => {
            let (title, source) = (
                block.text("title")?.unwrap_or_default(),
                block.text("source")?.unwrap_or_default(),
            );
            Content::Text(format!(
                "{title} ({source})\n{}",
                flatten(read_blocks(&mut block, "content", dropped)?).0
            ))
        }
        // What a server-side tool did in an earlier turn. The text that came of it is still there.
        past if past.ends_with("_tool_use")
            || past.ends_with("_tool_result")
            || matches!(past, "tool_addition" | "tool_removal") =>
        {
            dropped.add(past);
            return Ok(None);
        }
        other => return Err(Unfit::feature(format_args!("content of type `{other}`"))),
    };
    Ok(Some(Part { content, cache }))
}

fn read_source(
    kind: MediaKind,
    block: &mut Fields,
    dropped: &mut Dropped,
) -> Result<Content, Unfit> {
    let mut source = block.object("source")?;
    let source = match source.required("type")?.as_str() {
        "base64" => Source::Base64 {
            media_type: source.required("media_type")?,
            data: source.required("data")?,
        },
        "url" => Source::Url(source.required("url")?),
        "text" => return Ok(Content::Text(source.required("data")?)),
        "content" => {
            return Ok(Content::Text(
                flatten(read_blocks(&mut source, "content", dropped)?).0,
            ));
        }
        other => return Err(Unfit::feature(format_args!("a source of type `{other}`"))),
    };
    Ok(Content::Media(Media {
        name: block.text("title")?,
        ..Media::new(kind, source)
    }))
}
