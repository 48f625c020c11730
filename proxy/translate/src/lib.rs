//! Translates between LLM wire formats. No I/O.
//!
//! A request is read into one neutral form, a conversation, and written in the upstream's format. A
//! reply is read into neutral events and written in the caller's. Each format has a reader and a
//! writer, and no code knows of a pair.

mod answer;
mod anthropic;
mod aws_events;
mod bedrock;
mod chat;
mod conversation;
pub mod count;
mod destination;
pub mod embeddings;
mod family;
mod fields;
mod gemini;
mod media;
mod media_tokens;
mod names;
mod ollama;
mod opaque_state;
mod reply;
mod responses;
pub mod scrub;
mod settings;
mod tools;
mod translation;

pub use destination::{Destination, Wire};
pub use fields::Untranslatable;
pub use opaque_state::STATE_PREFIX;
pub use reply::{ReplyError, ReplyTranslator};
pub use translation::{Translation, UpstreamRequest, fault, native_to_vertex};

// Programs may also use these names.
#[doc(hidden)]
pub use self::{
    ReplyError as Broken, ReplyTranslator as Reply, STATE_PREFIX as MARK, Untranslatable as Unfit,
    UpstreamRequest as Outgoing,
};
