use serde_json::Value;

use crate::conversation::{
    Call, Choice, Content, Conversation, Media, MediaKind, Output, Part, Role, Setting, Source,
    Tool,
};
use crate::fields::{Fields, Unfit};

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
) -> Result<(), Unfit> {
    fields.refuse(&["logprobs", "audio", "web_search_options", "functions"])?;
    if fields.take("n").is_some_and(|n| n != 1) {
        return Err(Unfit::feature("`n` above 1"));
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
        if let Some(type_) = tool.text("type")?.filter(|type_| type_ != "function") {
            return Err(Unfit::feature(format_args!("the tool type `{type_}`")));
        }
        let function = Tool::function(tool.object("function")?, "parameters")?;
        conversation.tools.push(Tool {
            cache: tool.take("cache_control").or(function.cache),
            ..function
        });
    }
    conversation.choice = fields.take("tool_choice").map(read_choice).transpose()?;
    let mut format = fields.object("response_format")?;
    conversation.output = Output::read(
        format.text("type")?.as_deref(),
        format.object("json_schema")?,
    )?;
    Ok(())
}

fn read_choice(choice: Value) -> Result<Choice, Unfit> {
    match choice["function"]["name"].as_str() {
        Some(name) => Ok(Choice::Tool(name.to_owned())),
        None => Choice::named(
            choice
                .as_str()
                .or(choice["type"].as_str())
                .unwrap_or_default(),
        ),
    }
}

fn read_message(mut message: Fields, conversation: &mut Conversation) -> Result<(), Unfit> {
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
        other => return Err(Unfit::feature(format_args!("the role `{other}`"))),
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

fn read_assistant(message: &mut Fields, content: Vec<Part>) -> Result<Vec<Part>, Unfit> {
    message.refuse(&["function_call", "audio"])?;
    let blocks = message
        .objects("thinking_blocks")?
        .into_iter()
        .map(|mut block| crate::anthropic::thinking::read_block(&mut block));
    let mut parts: Vec<Part> = blocks
        .map(|content| content.map(Part::from))
        .collect::<Result<_, _>>()?;
    if let (true, Some(Value::String(text))) = (
        parts.is_empty(),
        message
            .take("reasoning_content")
            .or(message.take("reasoning")),
    ) {
        parts.push(Content::Thinking { text, seal: None }.into());
    }
    parts.extend(content);
    parts.extend(message.text("refusal")?.map(Part::text));
    for mut call in message.objects("tool_calls")? {
        let mut function = call.object("function")?;
        let arguments = function.take("arguments").map(|json| {
            json.as_str()
                .map_or_else(|| json.to_string(), str::to_owned)
        });
        let read = Call::read(
            &call.required("id")?,
            function.required("name")?,
            arguments.unwrap_or_default(),
        );
        parts.push(Part {
            content: Content::Call(read),
            cache: call.take("cache_control"),
        });
    }
    Ok(parts)
}

fn read_part(mut part: Fields) -> Result<Part, Unfit> {
    let content = match part.required("type")?.as_str() {
        "text" => Content::Text(part.required("text")?),
        "refusal" => Content::Text(part.required("refusal")?),
        "image_url" => Content::Media(match part.take("image_url").unwrap_or_default() {
            Value::String(url) => Media::at(MediaKind::Image, url),
            image => {
                let mut image = Fields::of(image, "image_url")?;
                Media {
                    detail: image.text("detail")?,
                    ..Media::at(MediaKind::Image, image.required("url")?)
                }
            }
        }),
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
            let (media_type, data) = (
                format!("audio/{}", audio.required("format")?),
                audio.required("data")?,
            );
            Content::Media(Media::new(
                MediaKind::Audio,
                Source::Base64 { media_type, data },
            ))
        }
        other => return Err(Unfit::feature(format_args!("content of type `{other}`"))),
    };
    Ok(Part {
        content,
        cache: part.take("cache_control"),
    })
}
