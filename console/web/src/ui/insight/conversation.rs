//! What was said in a request, within what a page can hold.

use askama::Template;
use askama::filters::HtmlSafe;
use penstock_record::Bodies;
use penstock_record::transcript::{self, TranscriptTurn};

const MAX_TURNS: usize = 100;
/// The most characters of a turn, and how many of them show before it is opened.
const MAX_TEXT: usize = 16_000;
const OPEN_TEXT: usize = 1200;

#[derive(Template, Default)]
#[template(path = "insight/conversation.html")]
pub struct Conversation {
    pub turns: Vec<Turn>,
    /// How many earlier ones are left out.
    skipped: usize,
}

pub struct Turn {
    role: String,
    class: &'static str,
    start: String,
    rest: String,
}

impl HtmlSafe for Conversation {}

impl Conversation {
    pub fn whole(bodies: &Bodies) -> Self {
        Self::of(transcript::dialogue(&bodies.request), bodies, MAX_TURNS)
    }

    /// Without what the requests before it have said already.
    pub fn news(bodies: &Bodies) -> Self {
        let mut turns = transcript::dialogue(&bodies.request);
        let known = turns
            .iter()
            .rposition(|turn| !matches!(turn.role.as_str(), "user" | "tool"));
        turns.drain(..known.map_or(0, |last| last + 1));
        Self::of(turns, bodies, MAX_TURNS / 10)
    }

    fn of(mut turns: Vec<TranscriptTurn>, bodies: &Bodies, most: usize) -> Self {
        turns.extend(transcript::answer(&bodies.response));
        let skipped = turns.len().saturating_sub(most);
        let turns = turns
            .into_iter()
            .skip(skipped)
            .map(|TranscriptTurn { role, text }| {
                let class = match role.as_str() {
                    "user" => "user",
                    "assistant" => "",
                    _ => "system",
                };
                let text = clipped(&text, MAX_TEXT);
                let (start, rest) = text.split_at(
                    text.char_indices()
                        .nth(OPEN_TEXT)
                        .map_or(text.len(), |(at, _)| at),
                );
                Turn {
                    role: clipped(&role, 40),
                    class,
                    start: start.into(),
                    rest: rest.into(),
                }
            });
        Self {
            turns: turns.collect(),
            skipped,
        }
    }
}

/// At most this many characters, and a mark if there were more.
pub fn clipped(text: &str, most: usize) -> String {
    text.char_indices()
        .nth(most)
        .map_or_else(|| text.into(), |(end, _)| format!("{} […]", &text[..end]))
}
