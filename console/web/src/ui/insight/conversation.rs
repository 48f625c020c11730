//! What was said in a request, within what a page can hold.

use askama::Template;
use askama::filters::HtmlSafe;
use penstock_record::Bodies;
use penstock_record::transcript::{self, TranscriptTurn};

const MAX_TURNS: usize = 100;
/// The most turns of each request in a session after its first.
const MAX_LATEST_TURNS: usize = 10;
const MAX_ROLE: usize = 40;
/// The most characters of a turn.
const MAX_TEXT: usize = 16_000;
/// How many characters of a turn show before it is opened.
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

    /// Leaves out the turns that earlier requests have had: all up to the last one that is neither
    /// the user's nor a tool's.
    pub fn latest(bodies: &Bodies) -> Self {
        let mut turns = transcript::dialogue(&bodies.request);
        let is_repeated = |turn: &TranscriptTurn| !matches!(turn.role.as_str(), "user" | "tool");
        if let Some(last_repeated) = turns.iter().rposition(is_repeated) {
            turns.drain(..=last_repeated);
        }
        Self::of(turns, bodies, MAX_LATEST_TURNS)
    }

    fn of(mut turns: Vec<TranscriptTurn>, bodies: &Bodies, max_turns: usize) -> Self {
        turns.extend(transcript::answer(&bodies.response));
        let skipped = turns.len().saturating_sub(max_turns);
        Self {
            turns: turns.iter().skip(skipped).map(Turn::new).collect(),
            skipped,
        }
    }
}

impl Turn {
    fn new(turn: &TranscriptTurn) -> Self {
        let class = match turn.role.as_str() {
            "user" => "user",
            "assistant" => "",
            _ => "system",
        };
        let text = clipped(&turn.text, MAX_TEXT);
        let (start, rest) = split_after(&text, OPEN_TEXT);
        Self {
            role: clipped(&turn.role, MAX_ROLE),
            class,
            start: start.into(),
            rest: rest.into(),
        }
    }
}

/// Returns at most this many characters, and a mark if there were more.
pub fn clipped(text: &str, max_chars: usize) -> String {
    match split_after(text, max_chars) {
        (whole, "") => whole.into(),
        (start, _) => format!("{start} […]"),
    }
}

fn split_after(text: &str, chars: usize) -> (&str, &str) {
    match text.char_indices().nth(chars) {
        Some((end, _)) => text.split_at(end),
        None => (text, ""),
    }
}
