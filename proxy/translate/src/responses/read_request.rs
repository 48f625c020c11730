//! Reads a Responses request into a conversation.

use serde_json::{Value, json};

use crate::conversation::{
    Content, Conversation, Media, MediaKind, OutputFormat, Part, Role, Setting, Tool, ToolCall,
    ToolChoice,
};
use crate::fields::{Fields, Untranslatable, items, text};
use crate::opaque_state::OpaqueState;

const SETTINGS: [(&str, Setting); 8] = [
    ("max_output_tokens", Setting::MaxTokens),
    ("temperature", Setting::Temperature),
    ("top_p", Setting::TopP),
    ("parallel_tool_calls", Setting::ParallelCalls),
    ("safety_identifier", Setting::User),
    ("user", Setting::User),
    ("cache_control", Setting::Cache),
    ("prompt_cache_key", Setting::CacheKey),
];

pub(crate) fn read_request(
    fields: &mut Fields,
    conversation: &mut Conversation,
) -> Result<(), Untranslatable> {
    fields.refuse(&[
        "previous_response_id",
        "conversation",
        "prompt",
        "background",
    ])?;
    read_settings(fields, conversation)?;
    read_tools(fields, None, conversation)?;
    conversation.choice = fields.take("tool_choice").map(read_choice).transpose()?;
    if let Some(instructions) = fields.text("instructions")? {
        conversation.push(Role::System, vec![Part::text(instructions)]);
    }
    for item in fields.blocks("input", "input_text")? {
        read_item(item, conversation)?;
    }
    Ok(())
}

fn read_settings(
    fields: &mut Fields,
    conversation: &mut Conversation,
) -> Result<(), Untranslatable> {
    let settings = &mut conversation.settings;
    let dropped = &mut conversation.dropped;
    settings.read(fields, &SETTINGS);

    // A translated response is never stored, and always has its encrypted reasoning.
    if fields.is_true("store") {
        dropped.add("store");
    }
    let included = fields.take("include").unwrap_or_default();
    if items(&included)
        .iter()
        .any(|extra| extra != "reasoning.encrypted_content")
    {
        dropped.add("include");
    }

    let mut reasoning = fields.object("reasoning")?;
    settings.read(&mut reasoning, &[("reasoning.effort", Setting::Effort)]);
    reasoning.ignore(&["summary"]);
    reasoning.finish("reasoning.", dropped);

    let mut output = fields.object("text")?;
    settings.read(&mut output, &[("text.verbosity", Setting::Verbosity)]);
    let mut format = output.object("format")?;
    conversation.output = OutputFormat::read(format.text("type")?.as_deref(), format)?;
    Ok(())
}

fn read_choice(choice: Value) -> Result<ToolChoice, Untranslatable> {
    match choice["name"]
        .as_str()
        .filter(|_| matches!(text(&choice["type"]), "function" | "custom"))
    {
        Some(name) => Ok(ToolChoice::Tool(qualified(
            choice["namespace"].as_str(),
            name,
        ))),
        None => ToolChoice::named(
            choice
                .as_str()
                .or(choice["type"].as_str())
                .unwrap_or_default(),
        ),
    }
}

fn qualified(namespace: Option<&str>, name: &str) -> String {
    namespace.map_or_else(
        || name.to_owned(),
        |namespace| format!("{namespace}__{name}"),
    )
}

fn read_tools(
    holder: &mut Fields,
    namespace: Option<&str>,
    conversation: &mut Conversation,
) -> Result<(), Untranslatable> {
    for mut declared in holder.objects("tools")? {
        let mut tool = match declared.required("type")?.as_str() {
            "function" => Tool::function(declared, "parameters")?,
            "custom" => freeform(declared)?,
            "namespace" if namespace.is_none() => {
                let name = declared.required("name")?;
                read_tools(&mut declared, Some(&name), conversation)?;
                continue;
            }
            // Codex offers this offline search unasked, and works without it.
            "web_search"
                if declared
                    .take("external_web_access")
                    .is_some_and(|live| live == false) =>
            {
                conversation.dropped.add("tools.web_search");
                continue;
            }
            other => return Err(Untranslatable::feature(format_args!("the tool `{other}`"))),
        };
        tool.namespaced = namespace.map(|namespace| (namespace.to_owned(), tool.name.clone()));
        tool.name = qualified(namespace, &tool.name);
        conversation.tools.push(tool);
    }
    Ok(())
}

/// Declares a tool that takes plain text as a function of one string. Its grammar can only be
/// described.
fn freeform(mut declared: Fields) -> Result<Tool, Untranslatable> {
    let format = declared.take("format").unwrap_or_default();
    let description = match format["definition"].as_str() {
        Some(grammar) => {
            let syntax = text(&format["syntax"]);
            format!("The tool's whole input. It must follow this {syntax} grammar:\n{grammar}")
        }
        None => "The tool's whole input, as plain text.".to_owned(),
    };
    let schema = json!({
        "type": "object",
        "properties": {"input": {"type": "string", "description": description}},
        "required": ["input"],
    });
    Ok(Tool {
        schema,
        freeform: true,
        ..Tool::function(declared, "parameters")?
    })
}

fn read_item(mut item: Fields, conversation: &mut Conversation) -> Result<(), Untranslatable> {
    match item.text("type")?.as_deref().unwrap_or("message") {
        "input_text" => conversation.push(Role::User, vec![Part::text(item.required("text")?)]),
        "message" => {
            let role = match item.required("role")?.as_str() {
                "system" | "developer" => Role::System,
                "assistant" => Role::Assistant,
                _ => Role::User,
            };
            conversation.push(role, read_parts(&mut item, "content")?);
        }
        "function_call" => {
            let arguments = item.text("arguments")?.unwrap_or_default();
            conversation.push(Role::Assistant, vec![read_call(&mut item, arguments)?]);
        }
        "custom_tool_call" => {
            let arguments = json!({"input": item.required("input")?}).to_string();
            conversation.push(Role::Assistant, vec![read_call(&mut item, arguments)?]);
        }
        "function_call_output" | "custom_tool_call_output" => {
            let id = item.required("call_id")?;
            let result = Part::result(&id, read_parts(&mut item, "output")?, false);
            conversation.push(Role::User, vec![result]);
        }
        "reasoning" => conversation.push(Role::Assistant, vec![read_reasoning(&mut item)?.into()]),
        "additional_tools" => read_tools(&mut item, None, conversation)?,
        // A server-side tool did this in an earlier turn. The text that came of it is still there.
        kind @ ("web_search_call" | "file_search_call") => conversation.dropped.add(kind),
        other => {
            return Err(Untranslatable::feature(format_args!(
                "input of type `{other}`"
            )));
        }
    }
    Ok(())
}

fn read_call(item: &mut Fields, arguments: String) -> Result<Part, Untranslatable> {
    let name = qualified(item.text("namespace")?.as_deref(), &item.required("name")?);
    let call = ToolCall::read(&item.required("call_id")?, name, arguments);
    Ok(Content::Call(call).into())
}

fn read_reasoning(item: &mut Fields) -> Result<Content, Untranslatable> {
    let encrypted = item.text("encrypted_content")?.unwrap_or_default();
    if let Some((state, text)) = OpaqueState::from_wrapped(&encrypted) {
        return Ok(Content::Thinking {
            text,
            state: Some(state),
        });
    }
    let shown = [item.take("content"), item.take("summary")]
        .into_iter()
        .flatten()
        .find(|parts| !items(parts).is_empty());
    let texts: Vec<_> = shown
        .iter()
        .flat_map(items)
        .map(|part| text(&part["text"]))
        .collect();
    // OpenAI's own, which no other format can open.
    let state = OpaqueState::new(&encrypted).map(|state| OpaqueState {
        issuer: Some(String::new()),
        ..state
    });
    Ok(Content::Thinking {
        text: texts.join("\n\n"),
        state,
    })
}

fn read_parts(item: &mut Fields, name: &str) -> Result<Vec<Part>, Untranslatable> {
    let part = |mut part: Fields| {
        part.refuse(&["file_id"])?;
        let content = match part.required("type")?.as_str() {
            "input_text" | "output_text" | "text" => Content::Text(part.required("text")?),
            "refusal" => Content::Text(part.required("refusal")?),
            "input_image" => Content::Media(Media {
                detail: part.text("detail")?,
                ..Media::at(MediaKind::Image, part.required("image_url")?)
            }),
            "input_file" => Content::Media(match part.text("file_url")? {
                Some(url) => Media::at(MediaKind::Document, url),
                None => Media::file(part.required("file_data")?, part.text("filename")?),
            }),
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
    };
    item.blocks(name, "input_text")?
        .into_iter()
        .map(part)
        .collect()
}
