//! Gives tools and calls names that every upstream accepts, and restores the tools' in the reply.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use crate::Wire;
use crate::conversation::{Choice, Content, Conversation};

const MAX_NAME: usize = 64;
const MAX_ID: usize = 40;

/// A tool as the caller knows it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Known {
    pub name: String,
    pub namespace: Option<String>,
    pub freeform: bool,
}

/// By the name that went upstream.
pub(crate) type Names = HashMap<String, Known>;

pub(crate) fn fit(conversation: &mut Conversation, wire: Wire) -> Names {
    let mut names = Names::new();
    for tool in &mut conversation.tools {
        let (namespace, name) = tool
            .namespaced
            .take()
            .map_or((None, tool.name.clone()), |(space, name)| {
                (Some(space), name)
            });
        shorten(&mut tool.name, MAX_NAME, true);
        names.insert(
            tool.name.clone(),
            Known {
                name,
                namespace,
                freeform: tool.freeform,
            },
        );
    }
    if let Some(Choice::Tool(name)) = &mut conversation.choice {
        shorten(name, MAX_NAME, true);
    }
    // Some chat models read meaning into their own ids, such as `functions.search:0`.
    let plain_ids = matches!(wire, Wire::Anthropic | Wire::Bedrock);
    for part in conversation.parts_mut() {
        match &mut part.content {
            Content::Call(call) => {
                shorten(&mut call.name, MAX_NAME, true);
                shorten(&mut call.id, MAX_ID, plain_ids);
            }
            Content::Result { id, .. } => shorten(id, MAX_ID, plain_ids),
            _ => {}
        }
    }
    names
}

/// The same for the same text on every turn and replica, so that prompt caches hold.
fn shorten(text: &mut String, limit: usize, plain: bool) {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if text.is_empty() || text.len() > limit || (plain && !text.chars().all(is_plain)) {
        let start: String = text
            .chars()
            .take(limit - 13)
            .map(|c| if is_plain(c) { c } else { '_' })
            .collect();
        *text = format!("{start}_{}", hex::encode(&Sha256::digest(&*text)[..6]));
    }
}
