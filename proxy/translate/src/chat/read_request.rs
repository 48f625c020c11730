//! Reads a Chat Completions request into a conversation.

use serde_json::Value;

use crate::conversation::{
    Content, Conversation, Media, MediaKind, MediaSource, OutputFormat, Part, Role, Setting, Tool,
    ToolCall, ToolChoice,
};
use crate::fields::{Fields, Untranslatable};

const SETTINGS: [(&str, Setting); 15] = [
    ("max_tokens", Setting::MaxTokens),
    ("max_completion_tokens", Setting::MaxTokens),
    ("temperature", Setting::Temperature),
    ("top_p", Setting::TopP),
    ("top_k", Setting::TopK),
    ("stop", Setting::Stop),
    ("seed", Setting::Seed),
    ("frequency_penalty", Setting::FrequencyPenalty),
    ("presence_penalty", Setting::PresencePenalty),
    ("parallel_tool_calls", Setting::ParallelCalls),
    ("reasoning_effort", Setting::Effort),
    ("safety_identifier", Setting::User),
    ("user", Setting::User),
    ("cache_control", Setting::Cache),
    ("prompt_cache_key", Setting::CacheKey),
];

pub(crate) fn read_request(
    fields: &mut Fields,
    conversation: &mut Conversation,
) -> Result<(), Untranslatable> {
    fields.refuse(&["logprobs", "audio", "web_search_options", "functions"])?;
    if fields.take("n").is_some_and(|n| n != 1) {
        return Err(Untranslatable::feature("`n` above 1"));
    }
    // OpenRouter's and Anthropic's spellings, which callers send as extra fields.
    let mut reasoning = fields.object("reasoning")?;
    let table = [
        ("reasoning.effort", Setting::Effort),
        ("reasoning.enabled", Setting::Thinking),
        ("reasoning.max_tokens", Setting::Thinking),
    ];
    conversation.settings.read(&mut reasoning, &table);
    crate::anthropic::thinking::read(fields, &mut conversation.settings)?;
    conversation.settings.read(fields, &SETTINGS);
    conversation
        .settings
        .read(fields, &[("verbosity", Setting::Verbosity)]);

    for message in fields.objects("messages")? {
        read_message(message, conversation)?;
    }
    for mut tool in fields.objects("tools")? {
        if let Some(kind) = tool.text("type")?.filter(|kind| kind != "function") {
            return Err(Untranslatable::feature(format_args!(
                "the tool type `{kind}`"
            )));
        }
        let function = Tool::function(tool.object("function")?, "parameters")?;
        conversation.tools.push(Tool {
            cache: tool.take("cache_control").or(function.cache),
            ..function
        });
    }
    conversation.choice = fields.take("tool_choice").map(read_choice).transpose()?;
    let mut format = fields.object("response_format")?;
    conversation.output = OutputFormat::read(
        format.text("type")?.as_deref(),
        format.object("json_schema")?,
    )?;
    Ok(())
}

fn read_choice(choice: Value) -> Result<ToolChoice, Untranslatable> {
    match choice["function"]["name"].as_str() {
        Some(name) => Ok(ToolChoice::Tool(name.to_owned())),
        None => ToolChoice::named(
            choice
                .as_str()
                .or(choice["type"].as_str())
                .unwrap_or_default(),
        ),
    }
}

fn read_message(
    mut message: Fields,
    conversation: &mut Conversation,
) -> Result<(), Untranslatable> {
    let role = message.required("role")?;
    let content = message
        .blocks("content", "text")?
        .into_iter()
        .map(read_part)
        .collect::<Result<Vec<_>, _>>()?;
    let (role, mut parts) = match role.as_str() {
        "system" | "developer" => (Role::System, content),
        "user" => (Role::User, content),
        "assistant" => (Role::Assistant, read_assistant(&mut message, content)?),
        "tool" => (
            Role::User,
            vec![Part::result(
                &message.required("tool_call_id")?,
                content,
                false,
            )],
        ),
        other => return Err(Untranslatable::feature(format_args!("the role `{other}`"))),
    };
    if let (Some(last), Some(cache)) = (parts.last_mut(), message.take("cache_control")) {
        last.cache = Some(cache);
    }
    if message.take("name").is_some() {
        conversation.dropped.add("messages.name");
    }
    conversation.push(role, parts);
    Ok(())
}

fn read_assistant(message: &mut Fields, content: Vec<Part>) -> Result<Vec<Part>, Untranslatable> {
    message.refuse(&["function_call", "audio"])?;
    let mut parts: Vec<Part> = Vec::new();
    for mut block in message.objects("thinking_blocks")? {
        parts.push(crate::anthropic::thinking::read_block(&mut block)?.into());
    }
    // The blocks have the same text, and its signatures too.
    let reasoning = message
        .take("reasoning_content")
        .or(message.take("reasoning"));
    if parts.is_empty()
        && let Some(Value::String(text)) = reasoning
    {
        parts.push(Content::Thinking { text, state: None }.into());
    }

    parts.extend(content);
    if let Some(refusal) = message.text("refusal")? {
        parts.push(Part::text(refusal));
    }
    for call in message.objects("tool_calls")? {
        parts.push(read_call(call)?);
    }
    Ok(parts)
}

fn read_call(mut fields: Fields) -> Result<Part, Untranslatable> {
    let mut function = fields.object("function")?;
    let arguments = match function.take("arguments") {
        Some(Value::String(json)) => json,
        Some(object) => object.to_string(),
        None => String::new(),
    };
    let call = ToolCall::read(
        &fields.required("id")?,
        function.required("name")?,
        arguments,
    );
    Ok(Part {
        content: Content::Call(call),
        cache: fields.take("cache_control"),
    })
}

fn read_part(mut part: Fields) -> Result<Part, Untranslatable> {
    let content = match part.required("type")?.as_str() {
        "text" => Content::Text(part.required("text")?),
        "refusal" => Content::Text(part.required("refusal")?),
        "image_url" => Content::Media(read_image(part.take("image_url").unwrap_or_default())?),
        "file" => {
            let mut file = part.object("file")?;
            file.refuse(&["file_id"])?;
            Content::Media(Media::file(
                file.required("file_data")?,
                file.text("filename")?,
            ))
        }
        "input_audio" => {
            let mut audio = part.object("input_audio")?;
            let source = MediaSource::Base64 {
                media_type: format!("audio/{}", audio.required("format")?),
                data: audio.required("data")?,
            };
            Content::Media(Media::new(MediaKind::Audio, source))
        }
        other => {
            return Err(Untranslatable::feature(format_args!(
                "content of type `{other}`"
            )));
        }
    };
    Ok(Part {
        content,
        cache: part.take("cache_control"),
    })
}

fn read_image(image: Value) -> Result<Media, Untranslatable> {
    if let Value::String(url) = image {
        return Ok(Media::at(MediaKind::Image, url));
    }
    let mut image = Fields::of(image, "image_url")?;
    Ok(Media {
        detail: image.text("detail")?,
        ..Media::at(MediaKind::Image, image.required("url")?)
    })
}
