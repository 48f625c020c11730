/// A family of APIs with one shape of error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    OpenAI,
    Anthropic,
    Ollama,
}

/// An operation that takes a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Api {
    ChatCompletions,
    Completions,
    Responses,
    /// Reading, cancelling or deleting a response by its id.
    StoredResponse,
    Embeddings,
    Speech,
    Transcriptions,
    Translations,
    ImageGenerations,
    ImageEdits,
    Messages,
    CountTokens,
    OllamaChat,
    OllamaGenerate,
    OllamaEmbed,
}

impl Api {
    const POSTED: [Self; 14] = [
        Self::ChatCompletions,
        Self::Messages,
        Self::Responses,
        Self::Completions,
        Self::Embeddings,
        Self::Speech,
        Self::Transcriptions,
        Self::Translations,
        Self::ImageGenerations,
        Self::ImageEdits,
        Self::CountTokens,
        Self::OllamaChat,
        Self::OllamaGenerate,
        Self::OllamaEmbed,
    ];

    /// The operation at a path that has no version segment, such as `/chat/completions`.
    pub fn at(path: &str) -> Option<Self> {
        let path = path.strip_suffix('/').unwrap_or(path);
        let posted = Self::POSTED.into_iter().find(|api| api.path() == path);
        posted.or_else(|| Self::stored_response_id(path).map(|_| Self::StoredResponse))
    }

    /// The id in `/responses/{id}` and the paths below it.
    pub fn stored_response_id(path: &str) -> Option<&str> {
        let id = path.strip_prefix("/responses/")?.split('/').next()?;
        (!matches!(id, "" | "compact" | "input_tokens")).then_some(id)
    }

    /// The path, without the version segment.
    pub fn path(self) -> &'static str {
        match self {
            Self::ChatCompletions => "/chat/completions",
            Self::Completions => "/completions",
            Self::Responses | Self::StoredResponse => "/responses",
            Self::Embeddings => "/embeddings",
            Self::Speech => "/audio/speech",
            Self::Transcriptions => "/audio/transcriptions",
            Self::Translations => "/audio/translations",
            Self::ImageGenerations => "/images/generations",
            Self::ImageEdits => "/images/edits",
            Self::Messages => "/messages",
            Self::CountTokens => "/messages/count_tokens",
            Self::OllamaChat => "/api/chat",
            Self::OllamaGenerate => "/api/generate",
            Self::OllamaEmbed => "/api/embed",
        }
    }

    pub fn format(self) -> Format {
        match self {
            Self::Messages | Self::CountTokens => Format::Anthropic,
            Self::OllamaChat | Self::OllamaGenerate | Self::OllamaEmbed => Format::Ollama,
            _ => Format::OpenAI,
        }
    }

    /// Whether a reply that is not a stream of events is always a JSON object.
    pub fn answers_in_json(self) -> bool {
        !matches!(
            self,
            Self::Speech | Self::Transcriptions | Self::Translations | Self::StoredResponse
        )
    }

    /// Whether the request may be a multipart form.
    pub fn takes_files(self) -> bool {
        matches!(
            self,
            Self::Transcriptions | Self::Translations | Self::ImageEdits
        )
    }
}
