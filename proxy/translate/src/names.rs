//! Gives tools and calls names that every upstream accepts, and restores the tools' in the reply.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use crate::Wire;
use crate::conversation::{Content, Conversation, ToolChoice};

const MAX_NAME: usize = 64;
const MAX_ID: usize = 40;

/// A tool as the caller knows it.
#[derive(Clone, Debug, Default)]
pub(crate) struct CallerTool {
    pub name: String,
    pub namespace: Option<String>,
    pub freeform: bool,
}

/// The caller's tools, by the names that went upstream.
pub(crate) type ToolNames = HashMap<String, CallerTool>;

pub(crate) fn fit(conversation: &mut Conversation, wire: Wire) -> ToolNames {
    let mut names = ToolNames::new();
    for tool in &mut conversation.tools {
        let mut original = CallerTool {
            name: tool.name.clone(),
            namespace: None,
            freeform: tool.freeform,
        };
        if let Some((namespace, name)) = tool.namespaced.take() {
            original.namespace = Some(namespace);
            original.name = name;
        }
        shorten(&mut tool.name, MAX_NAME, true);
        names.insert(tool.name.clone(), original);
    }
    if let Some(ToolChoice::Tool(name)) = &mut conversation.choice {
        shorten(name, MAX_NAME, true);
    }

    // Some chat models read meaning into their own ids, such as `functions.search:0`.
    let needs_plain_ids = matches!(wire, Wire::Anthropic | Wire::Bedrock);
    for part in conversation.parts_mut() {
        match &mut part.content {
            Content::Call(call) => {
                shorten(&mut call.name, MAX_NAME, true);
                shorten(&mut call.id, MAX_ID, needs_plain_ids);
            }
            Content::ToolResult { id, .. } => shorten(id, MAX_ID, needs_plain_ids),
            Content::Text(_) | Content::Media(_) | Content::Thinking { .. } => {}
        }
    }
    names
}

/// Replaces a name that an upstream would refuse by its start and a hash of it.
///
/// The result is the same on every turn and replica, so that prompt caches hold.
fn shorten(name: &mut String, max_length: usize, must_be_plain: bool) {
    let is_plain = |character: char| character.is_ascii_alphanumeric() || "_-".contains(character);
    let fits = (1..=max_length).contains(&name.len());
    if fits && (!must_be_plain || name.chars().all(is_plain)) {
        return;
    }
    let suffix = format!("_{}", hex::encode(&Sha256::digest(&*name)[..6]));
    let start: String = name
        .chars()
        .take(max_length - suffix.len())
        .map(|character| if is_plain(character) { character } else { '_' })
        .collect();
    *name = start + &suffix;
}
