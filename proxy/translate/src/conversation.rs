//! The neutral form of a request.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::fields::DroppedFields;
pub(crate) use crate::media::{Media, MediaKind, MediaSource};
use crate::opaque_state::OpaqueState;
pub(crate) use crate::settings::Setting;
use crate::settings::Settings;
pub(crate) use crate::tools::{OutputFormat, Tool, ToolChoice};

#[derive(Debug, Default)]
pub(crate) struct Conversation {
    pub turns: Vec<Turn>,
    pub tools: Vec<Tool>,
    pub choice: Option<ToolChoice>,
    pub output: Option<OutputFormat>,
    pub stream: bool,
    pub settings: Settings,
    pub dropped: DroppedFields,
    /// Whether the user spoke last, even if that was blank.
    pub users_turn_is_last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    System,
    User,
    Assistant,
}

#[derive(Debug)]
pub(crate) struct Turn {
    pub role: Role,
    pub parts: Vec<Part>,
}

#[derive(Debug)]
pub(crate) struct Part {
    pub content: Content,
    /// Anthropic's `cache_control`.
    pub cache: Option<Value>,
}

#[derive(Debug)]
pub(crate) enum Content {
    Text(String),
    Media(Media),
    Thinking {
        text: String,
        state: Option<OpaqueState>,
    },
    Call(ToolCall),
    ToolResult {
        id: String,
        parts: Vec<Part>,
        failed: bool,
    },
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ToolCall {
    pub id: String,
    pub name: String,
    /// JSON, as the model wrote it.
    pub arguments: String,
    pub state: Option<OpaqueState>,
}

impl Conversation {
    /// Adds a turn without its blank text, which some upstreams refuse.
    pub fn push(&mut self, role: Role, mut parts: Vec<Part>) {
        self.users_turn_is_last = role == Role::User;
        parts.retain(|part| !part.is_blank());
        match self.turns.last_mut() {
            _ if parts.is_empty() => {}
            Some(last) if last.role == role => last.parts.append(&mut parts),
            _ => self.turns.push(Turn { role, parts }),
        }
    }

    /// Without the user's blank last turn, the model would go on with its own answer, or refuse to.
    pub fn keep_last_turn(&mut self) {
        if self.users_turn_is_last
            && self
                .turns
                .last()
                .is_some_and(|last| last.role == Role::Assistant)
        {
            self.push(Role::User, vec![Part::text(".")]);
        }
    }

    /// Gives later system text to the user, for chat templates that take it only at the start, as
    /// Qwen's do.
    pub fn fold_later_system_text(&mut self) {
        for (index, turn) in std::mem::take(&mut self.turns).into_iter().enumerate() {
            let is_late_system_text = turn.role == Role::System && index > 0;
            let role = if is_late_system_text {
                Role::User
            } else {
                turn.role
            };
            self.push(role, turn.parts);
        }
    }

    pub fn has_cache_markers(&mut self) -> bool {
        self.tools.iter().any(|tool| tool.cache.is_some())
            || self.parts_mut().any(|part| part.cache.is_some())
    }

    /// Prepares the turns for a format that has one place for system text, and returns that text.
    ///
    /// The turns that are left alternate, start with the user's, and have their tool results first.
    /// Thinking stays only if it has a state that `keep` accepts.
    pub fn alternate(&mut self, keep: impl Fn(&OpaqueState) -> bool) -> Vec<Part> {
        let mut system = Vec::new();
        for Turn { role, mut parts } in std::mem::take(&mut self.turns) {
            let count_before = parts.len();
            parts.retain(|part| match &part.content {
                Content::Thinking { state, .. } => state.as_ref().is_some_and(&keep),
                _ => true,
            });
            if parts.len() < count_before {
                self.dropped.add("thinking_blocks");
            }
            match role {
                Role::System => system.append(&mut parts),
                Role::User | Role::Assistant => self.push(role, parts),
            }
        }

        for turn in &mut self.turns {
            turn.parts.sort_by_key(|part| !part.is_tool_result());
        }
        if self
            .turns
            .first()
            .is_none_or(|first| first.role != Role::User)
        {
            let opening = Turn {
                role: Role::User,
                parts: vec![Part::text(".")],
            };
            self.turns.insert(0, opening);
        }
        system
    }

    pub fn parts_mut(&mut self) -> impl Iterator<Item = &mut Part> {
        self.turns.iter_mut().flat_map(|turn| &mut turn.parts)
    }

    /// Maps each call's id to its tool, for formats whose results name the tool.
    pub fn tools_by_call(&self) -> BTreeMap<String, String> {
        let mut tools = BTreeMap::new();
        for part in self.turns.iter().flat_map(|turn| &turn.parts) {
            if let Content::Call(call) = &part.content {
                tools.insert(call.id.clone(), call.name.clone());
            }
        }
        tools
    }

    /// Removes the cache markers, for an upstream that has none.
    pub fn drop_cache_markers(&mut self) {
        if !self.has_cache_markers() {
            return;
        }
        for tool in &mut self.tools {
            tool.cache = None;
        }
        for part in self.parts_mut() {
            part.cache = None;
        }
        self.dropped.add("cache_control");
    }

    /// Lists the fields that the writer left behind.
    pub fn into_dropped(mut self) -> DroppedFields {
        self.settings.report_unused(&mut self.dropped);
        self.dropped
    }
}

impl Part {
    pub fn text(text: impl Into<String>) -> Self {
        Content::Text(text.into()).into()
    }

    /// Makes a tool's result. A cache marker within it moves to the result as a whole.
    pub fn result(id: &str, mut parts: Vec<Part>, failed: bool) -> Self {
        let cache = parts.iter_mut().filter_map(|part| part.cache.take()).last();
        parts.retain(|part| !part.is_blank());
        Self {
            content: Content::ToolResult {
                id: OpaqueState::split_id(id).0,
                parts,
                failed,
            },
            cache,
        }
    }

    pub fn is_tool_result(&self) -> bool {
        matches!(self.content, Content::ToolResult { .. })
    }

    fn is_blank(&self) -> bool {
        match &self.content {
            Content::Text(text) | Content::Thinking { text, state: None } => text.trim().is_empty(),
            _ => false,
        }
    }
}

impl From<Content> for Part {
    fn from(content: Content) -> Self {
        Self {
            content,
            cache: None,
        }
    }
}

/// The content of some parts, for a format that has no list of blocks.
pub(crate) struct Flattened {
    pub text: String,
    pub media: Vec<Media>,
}

/// Joins the text of some parts into one string, and sets their media apart.
pub(crate) fn flatten(parts: Vec<Part>) -> Flattened {
    let mut texts = Vec::new();
    let mut media = Vec::new();
    for part in parts {
        match part.content {
            Content::Text(text) => texts.push(text),
            Content::Media(item) => media.push(item),
            Content::Thinking { .. } | Content::Call(_) | Content::ToolResult { .. } => {}
        }
    }
    Flattened {
        text: texts.join("\n\n"),
        media,
    }
}

impl ToolCall {
    /// Reads a call from the history, whose id may carry a signature.
    pub fn read(id: &str, name: String, arguments: String) -> Self {
        let (id, state) = OpaqueState::split_id(id);
        Self {
            id,
            name,
            arguments: if matches!(arguments.trim(), "" | "null") {
                "{}".into()
            } else {
                arguments
            },
            state,
        }
    }

    /// Returns the id that the caller gets, and sends back.
    pub fn id_for_caller(&self) -> String {
        self.state
            .as_ref()
            .map_or_else(|| self.id.clone(), |state| state.append_to_id(&self.id))
    }

    /// Returns the arguments, for formats that take an object. Arguments that are not one are kept
    /// as text.
    pub fn input(&self) -> Value {
        serde_json::from_str(&self.arguments)
            .ok()
            .filter(Value::is_object)
            .unwrap_or_else(|| json!({"arguments": self.arguments}))
    }
}
