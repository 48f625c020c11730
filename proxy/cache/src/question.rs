//! Splits a request into its last user message, which may be put in other words, and the rest, which may not.

use penstock_protocol::{Api, Payload};
use serde_json::Value;

use crate::{Id, id_of};

/// Embedding models read only the start of a long text, and would miss a difference at its end.
const LONGEST: usize = 1000;
/// Embeddings hardly move for these, and answers do.
const NEGATIONS: &str =
    "not no never without none neither nor except cannot dont cant doesnt isnt avoid";
/// Without "one", which is more often a pronoun.
const NUMBERS: &str = "zero two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen \
    seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety hundred thousand million billion \
    first second third fourth fifth sixth seventh eighth ninth tenth half twice";

pub struct Question {
    pub text: String,
    /// Stands for the rest of the body, and for the numbers and negations in the text.
    pub rest: Id,
    pub wording: Wording,
}

/// Stands for a text's words: first in any order, and then in their own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wording(pub(crate) [u8; 16]);

impl Wording {
    fn of(text: &str) -> Self {
        let lower = text.to_lowercase();
        let mut words: Vec<_> = lower
            .split(|it: char| !it.is_alphanumeric())
            .filter(|it| !it.is_empty())
            .map(str::as_bytes)
            .collect();
        let in_order = id_of(&words);
        words.sort_unstable();
        let in_any = id_of(&words);
        Self(std::array::from_fn(|at| {
            if at < 8 { in_any[at] } else { in_order[at] }
        }))
    }

    /// "Miles to metres" and "metres to miles" have nearly the same embedding.
    pub(crate) fn is_rearranged(self, other: Self) -> bool {
        self.0[..8] == other.0[..8] && self.0 != other.0
    }
}

impl Question {
    /// `None` unless the request ends in a short text from the user, and has no tools.
    pub fn of(api: Api, payload: &Payload) -> Option<Self> {
        let field = match api {
            Api::ChatCompletions | Api::Messages | Api::OllamaChat => "messages",
            Api::Responses => "input",
            _ => return None,
        };
        let has = |name| {
            payload
                .raw(name)
                .is_some_and(|json| json != b"null" && json != b"[]")
        };
        if ["tools", "functions", "mcp_servers", "web_search_options"]
            .into_iter()
            .any(has)
        {
            return None;
        }
        let mut turns: Value = payload.get(field)?;
        let content = match &mut turns {
            Value::Array(all) => all
                .last_mut()
                .filter(|last| last["role"] == "user" && last["images"].is_null())?
                .get_mut("content")?
                .take(),
            whole => whole.take(),
        };
        let text = match &content {
            Value::Array(parts) => parts
                .iter()
                .map(|part| part["text"].as_str())
                .collect::<Option<Vec<_>>>()?
                .join("\n"),
            other => other.as_str()?.to_owned(),
        };
        let rest = id_of(&[
            &payload.with(&[(field, turns.to_string())]),
            exact_words(&text).as_bytes(),
        ]);
        (!text.trim().is_empty() && text.chars().count() <= LONGEST).then(|| Self {
            wording: Wording::of(&text),
            text,
            rest,
        })
    }
}

/// The words that must be the same, in order.
fn exact_words(text: &str) -> String {
    let lower = text.to_lowercase().replace('’', "'");
    let words = lower
        .split_whitespace()
        .map(|word| word.trim_matches(|it: char| "?!.,;:\"'()".contains(it)));
    let is_among = |all: &str, word: &str| all.split(' ').any(|it| it == word);
    let kept = words.filter_map(|word| match word {
        _ if word.ends_with("n't") || is_among(NEGATIONS, word) => Some("not"),
        // A placeholder's hash has digits, so what it stands for must be the same too.
        _ if word.split('-').any(|part| is_among(NUMBERS, part))
            || word.contains(|it: char| it.is_numeric() || "@_".contains(it)) =>
        {
            Some(word)
        }
        "+" | "*" | "/" | "<" | ">" | "-" => Some(word),
        _ => None,
    });
    kept.collect::<Vec<_>>().join(" ")
}
