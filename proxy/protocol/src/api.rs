//! The one table of the APIs that take a model: their paths, formats, endpoints and metering.

use penstock_snapshot::Endpoint;

/// A family of APIs with one shape of error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    OpenAI,
    Anthropic,
    Ollama,
}

/// Which of a call's tokens can be estimated, before its provider has reported any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metering {
    /// No model runs, so the call uses nothing. Counting tokens is an example.
    Free,
    /// The body is text, and the reply has no tokens.
    Input,
    /// The body is text, and the model writes up to a limit.
    InputAndOutput,
    /// The body's size says nothing about tokens, so only what the provider reports counts.
    Reported,
}

/// One row of the table.
struct Definition {
    /// The path, without the version segment.
    path: &'static str,
    format: Format,
    endpoint: Endpoint,
    metering: Metering,
    /// The fields that bound the output. A nested one is written `options.num_predict`.
    output_limit_fields: &'static [&'static str],
    /// Whether a reply that is not a stream of events is always a JSON object.
    answers_in_json: bool,
    /// Whether the request may be a multipart form.
    takes_files: bool,
    /// Whether a request without a `stream` field gets a stream.
    streams_by_default: bool,
}

/// What most APIs are like. Each row says only how it differs.
const OPENAI_CHAT: Definition = Definition {
    path: "",
    format: Format::OpenAI,
    endpoint: Endpoint::Chat,
    metering: Metering::InputAndOutput,
    output_limit_fields: &["max_tokens"],
    answers_in_json: true,
    takes_files: false,
    streams_by_default: false,
};

/// Makes the enum, the list of its variants and their definitions from one table.
macro_rules! apis {
    ($($(#[$doc:meta])* $name:ident => $definition:expr,)*) => {
        /// An operation that takes a model.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Api {
            $($(#[$doc])* $name,)*
        }

        impl Api {
            /// Every operation.
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            const fn definition(self) -> &'static Definition {
                // The enum's variants are numbered in this same order.
                const DEFINITIONS: &[Definition] = &[$($definition,)*];
                &DEFINITIONS[self as usize]
            }
        }
    };
}

apis! {
    ChatCompletions => Definition {
        path: "/chat/completions",
        output_limit_fields: &["max_completion_tokens", "max_tokens"],
        ..OPENAI_CHAT
    },
    Completions => Definition {
        path: "/completions",
        ..OPENAI_CHAT
    },
    Responses => Definition {
        path: "/responses",
        output_limit_fields: &["max_output_tokens"],
        ..OPENAI_CHAT
    },
    /// Reading, cancelling or deleting a response by its id.
    StoredResponse => Definition {
        path: "/responses",
        metering: Metering::Free,
        answers_in_json: false,
        ..OPENAI_CHAT
    },
    Embeddings => Definition {
        path: "/embeddings",
        endpoint: Endpoint::Embeddings,
        metering: Metering::Input,
        ..OPENAI_CHAT
    },
    Speech => Definition {
        path: "/audio/speech",
        endpoint: Endpoint::AudioSpeech,
        metering: Metering::Reported,
        answers_in_json: false,
        ..OPENAI_CHAT
    },
    Transcriptions => Definition {
        path: "/audio/transcriptions",
        endpoint: Endpoint::AudioTranscription,
        metering: Metering::Reported,
        answers_in_json: false,
        takes_files: true,
        ..OPENAI_CHAT
    },
    Translations => Definition {
        path: "/audio/translations",
        endpoint: Endpoint::AudioTranscription,
        metering: Metering::Reported,
        answers_in_json: false,
        takes_files: true,
        ..OPENAI_CHAT
    },
    ImageGenerations => Definition {
        path: "/images/generations",
        endpoint: Endpoint::ImageGeneration,
        metering: Metering::Reported,
        ..OPENAI_CHAT
    },
    ImageEdits => Definition {
        path: "/images/edits",
        endpoint: Endpoint::ImageGeneration,
        metering: Metering::Reported,
        takes_files: true,
        ..OPENAI_CHAT
    },
    Messages => Definition {
        path: "/messages",
        format: Format::Anthropic,
        ..OPENAI_CHAT
    },
    CountTokens => Definition {
        path: "/messages/count_tokens",
        format: Format::Anthropic,
        metering: Metering::Free,
        ..OPENAI_CHAT
    },
    OllamaChat => Definition {
        path: "/api/chat",
        format: Format::Ollama,
        output_limit_fields: &["options.num_predict"],
        streams_by_default: true,
        ..OPENAI_CHAT
    },
    OllamaGenerate => Definition {
        path: "/api/generate",
        format: Format::Ollama,
        output_limit_fields: &["options.num_predict"],
        streams_by_default: true,
        ..OPENAI_CHAT
    },
    OllamaEmbed => Definition {
        path: "/api/embed",
        format: Format::Ollama,
        endpoint: Endpoint::Embeddings,
        metering: Metering::Input,
        ..OPENAI_CHAT
    },
}

impl Api {
    /// Finds the operation at a path that has no version segment, such as `/chat/completions`.
    pub fn at(path: &str) -> Option<Self> {
        let path = path.strip_suffix('/').unwrap_or(path);
        // `Responses` comes before `StoredResponse`, which has the same path and an id below it.
        match Self::ALL.iter().find(|api| api.path() == path) {
            Some(api) => Some(*api),
            None => Self::stored_response_id(path).map(|_| Self::StoredResponse),
        }
    }

    /// Returns the id in `/responses/{id}` and the paths below it.
    pub fn stored_response_id(path: &str) -> Option<&str> {
        let id = path.strip_prefix("/responses/")?.split('/').next()?;
        let is_operation = matches!(id, "" | "compact" | "input_tokens");
        (!is_operation).then_some(id)
    }

    /// Returns the path without the version segment, such as `/chat/completions`.
    pub fn path(self) -> &'static str {
        self.definition().path
    }

    /// Returns the path as SDKs call it, such as `/v1/chat/completions` or `/api/chat`.
    pub fn full_path(self) -> String {
        let version = match self.format() {
            Format::OpenAI | Format::Anthropic => "/v1",
            Format::Ollama => "",
        };
        [version, self.path()].concat()
    }

    pub fn format(self) -> Format {
        self.definition().format
    }

    /// Returns the kind of call, which a Route's or Function's `endpoint` has to match.
    pub fn endpoint(self) -> Endpoint {
        self.definition().endpoint
    }

    /// This is for the proxy, which matches on every kind. More kinds will be added.
    #[doc(hidden)]
    pub fn metering(self) -> Metering {
        self.definition().metering
    }

    /// Whether a model does any work for it. None does to count tokens or read a stored response.
    pub fn runs_model(self) -> bool {
        self.metering() != Metering::Free
    }

    /// Whether a model reads a prompt and writes text.
    pub fn generates_text(self) -> bool {
        self.metering() == Metering::InputAndOutput
    }

    /// Whether a reply that is not a stream of events is always a JSON object.
    pub fn answers_in_json(self) -> bool {
        self.definition().answers_in_json
    }

    /// Whether the request may be a multipart form.
    pub fn takes_files(self) -> bool {
        self.definition().takes_files
    }

    pub(crate) fn streams_by_default(self) -> bool {
        self.definition().streams_by_default
    }

    pub(crate) fn output_limit_fields(self) -> &'static [&'static str] {
        self.definition().output_limit_fields
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_api_is_found_at_its_own_path() {
        for api in Api::ALL {
            let path = match api {
                Api::StoredResponse => "/responses/resp_1",
                _ => api.path(),
            };
            assert_eq!(Api::at(path), Some(*api));
            assert_eq!(Api::at(&format!("{path}/")), Some(*api));
        }
        assert_eq!(Api::at("/responses/compact"), None);
    }
}
