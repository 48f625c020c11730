//! The neutral form of a request.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::fields::Dropped;
pub(crate) use crate::media::{Media, MediaKind, Source};
use crate::seal::Seal;
pub(crate) use crate::settings::Setting;
use crate::settings::Settings;
pub(crate) use crate::tools::{Choice, Output, Tool};

#[derive(Debug, Default)]
pub(crate) struct Conversation {
    pub turns: Vec<Turn>,
    pub tools: Vec<Tool>,
    pub choice: Option<Choice>,
    pub output: Option<Output>,
    pub stream: bool,
    pub settings: Settings,
    pub dropped: Dropped,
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
        seal: Option<Seal>,
    },
    Call(Call),
    Result {
        id: String,
        parts: Vec<Part>,
        failed: bool,
    },
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Call {
    pub id: String,
    pub name: String,
    /// JSON, as the model wrote it.
    pub arguments: String,
    pub seal: Option<Seal>,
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

    /// Gives later system text to the user, for chat templates that take it only at the start, as Qwen's do.
    pub fn fold_later_system_text(&mut self) {
        for (index, Turn { role, parts }) in std::mem::take(&mut self.turns).into_iter().enumerate()
        {
            self.push(
                if role == Role::System && index > 0 {
                    Role::User
                } else {
                    role
                },
                parts,
            );
        }
    }

    pub fn has_cache_markers(&mut self) -> bool {
        self.tools.iter().any(|tool| tool.cache.is_some())
            || self.parts_mut().any(|part| part.cache.is_some())
    }

    /// For formats with one place for system text and turns that alternate: returns that text, and leaves turns that
    /// start with the user's and have their tool results first. `keep` says which thinking may stay.
    pub fn alternate(&mut self, keep: impl Fn(&Seal) -> bool) -> Vec<Part> {
        let mut system = Vec::new();
        for Turn { role, mut parts } in std::mem::take(&mut self.turns) {
            let before = parts.len();
            parts.retain(
                |part| !matches!(&part.content, Content::Thinking { seal, .. } if !seal.as_ref().is_some_and(&keep)),
            );
            if parts.len() < before {
                self.dropped.add("thinking_blocks");
            }
            if role == Role::System {
                system.append(&mut parts)
            } else {
                self.push(role, parts)
            }
        }
        for turn in &mut self.turns {
            turn.parts
                .sort_by_key(|part| !matches!(part.content, Content::Result { .. }));
        }
        if self
            .turns
            .first()
            .is_none_or(|first| first.role != Role::User)
        {
            self.turns.insert(
                0,
                Turn {
                    role: Role::User,
                    parts: vec![Part::text(".")],
                },
            );
        }
        system
    }

    pub fn parts_mut(&mut self) -> impl Iterator<Item = &mut Part> {
        self.turns.iter_mut().flat_map(|turn| &mut turn.parts)
    }

    /// Each call's tool by its id, for formats whose results name the tool.
    pub fn tools_by_call(&mut self) -> BTreeMap<String, String> {
        let call = |part: &mut Part| {
            if let Content::Call(call) = &part.content {
                Some((call.id.clone(), call.name.clone()))
            } else {
                None
            }
        };
        self.parts_mut().filter_map(call).collect()
    }

    /// For an upstream that has no cache markers.
    pub fn drop_cache_markers(&mut self) {
        let in_tools = self
            .tools
            .iter_mut()
            .filter_map(|tool| tool.cache.take())
            .count();
        if in_tools
            + self
                .parts_mut()
                .filter_map(|part| part.cache.take())
                .count()
            > 0
        {
            self.dropped.add("cache_control");
        }
    }

    /// What the writer left behind.
    pub fn into_dropped(mut self) -> Dropped {
        self.settings.name_the_rest(&mut self.dropped);
        self.dropped
    }
}

impl Part {
    pub fn text(text: impl Into<String>) -> Self {
        Content::Text(text.into()).into()
    }

    /// A tool's result. A cache marker within it moves to the result as a whole.
    pub fn result(id: &str, mut parts: Vec<Part>, failed: bool) -> Self {
        let cache = parts.iter_mut().filter_map(|part| part.cache.take()).last();
        parts.retain(|part| !part.is_blank());
        Self {
            content: Content::Result {
                id: Seal::split_id(id).0,
                parts,
                failed,
            },
            cache,
        }
    }

    fn is_blank(&self) -> bool {
        match &self.content {
            Content::Text(text) | Content::Thinking { text, seal: None } => text.trim().is_empty(),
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

/// The text of some parts as one string, and their media.
pub(crate) fn flatten(parts: Vec<Part>) -> (String, Vec<Media>) {
    let (mut texts, mut all_media) = (Vec::new(), Vec::new());
    for part in parts {
        match part.content {
            Content::Text(text) => texts.push(text),
            Content::Media(media) => all_media.push(media),
            _ => {}
        }
    }
    (texts.join("\n\n"), all_media)
}

impl Call {
    /// A call from the history, whose id may carry a signature.
    pub fn read(id: &str, name: String, arguments: String) -> Self {
        let (id, seal) = Seal::split_id(id);
        Self {
            id,
            name,
            arguments: if matches!(arguments.trim(), "" | "null") {
                "{}".into()
            } else {
                arguments
            },
            seal,
        }
    }

    /// The id that the caller gets, and sends back.
    pub fn sealed_id(&self) -> String {
        self.seal
            .as_ref()
            .map_or_else(|| self.id.clone(), |seal| seal.in_id(&self.id))
    }

    /// For formats that take an object. Arguments that are not one are kept as text.
    pub fn input(&self) -> Value {
        serde_json::from_str(&self.arguments)
            .ok()
            .filter(Value::is_object)
            .unwrap_or_else(|| json!({"arguments": self.arguments}))
    }
}
