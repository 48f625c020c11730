//! Splits a request into its last user message, which may be put in other words, and the rest,
//! which may not.

use penstock_protocol::{Api, Payload};
use serde_json::Value;

use crate::{Fingerprint, fingerprint};

/// Embedding models read only the start of a long text, and would miss a difference at its end.
const MAX_CHARACTERS: usize = 1000;
/// Embeddings hardly move for these words, and answers do.
const NEGATIONS: &str =
    "not no never without none neither nor except cannot dont cant doesnt isnt avoid";
/// "One" is left out, since it is more often a pronoun.
const NUMBERS: &str = "zero two three four five six seven eight nine ten eleven twelve thirteen \
    fourteen fifteen sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty seventy \
    eighty ninety hundred thousand million billion first second third fourth fifth sixth seventh \
    eighth ninth tenth half twice";
const OPERATORS: [&str; 6] = ["+", "*", "/", "<", ">", "-"];
const TOOL_FIELDS: [&str; 4] = ["tools", "functions", "mcp_servers", "web_search_options"];

/// The last message of a request that the semantic cache may answer.
pub struct Question {
    pub text: String,
    /// A hash of what must match exactly: the rest of the body, and the text's numbers and
    /// negations.
    pub context: Fingerprint,
    pub wording: Wording,
}

/// Two short hashes of a text's words, which tell whether another text only rearranges them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wording {
    pub(crate) in_any_order: [u8; 8],
    pub(crate) in_own_order: [u8; 8],
}

impl Wording {
    fn of(text: &str) -> Self {
        let lower_case = text.to_lowercase();
        let mut words: Vec<_> = lower_case
            .split(|character: char| !character.is_alphanumeric())
            .filter(|word| !word.is_empty())
            .map(str::as_bytes)
            .collect();

        let mut wording = Self::default();
        let in_own_order = fingerprint(&words);
        wording.in_own_order.copy_from_slice(&in_own_order[8..16]);
        words.sort_unstable();
        let in_any_order = fingerprint(&words);
        wording.in_any_order.copy_from_slice(&in_any_order[..8]);
        wording
    }

    /// "Miles to metres" and "metres to miles" have nearly the same embedding.
    pub(crate) fn is_rearranged(self, other: Self) -> bool {
        self.in_any_order == other.in_any_order && self.in_own_order != other.in_own_order
    }
}

impl Question {
    /// Returns `None` unless the request ends in a short text from the user, and has no tools.
    pub fn of(api: Api, payload: &Payload) -> Option<Self> {
        let field = match api {
            Api::ChatCompletions | Api::Messages | Api::OllamaChat => "messages",
            Api::Responses => "input",
            _ => return None,
        };
        let is_set = |name| {
            let json = payload.raw(name);
            json.is_some_and(|json| json != b"null" && json != b"[]")
        };
        if TOOL_FIELDS.into_iter().any(is_set) {
            return None;
        }

        let mut conversation: Value = payload.get(field)?;
        let text = take_last_text(&mut conversation)?;
        if text.trim().is_empty() || text.chars().count() > MAX_CHARACTERS {
            return None;
        }
        let rest_of_body = payload.with(&[(field, conversation.to_string())]);
        Some(Self {
            context: fingerprint(&[&rest_of_body, exact_words(&text).as_bytes()]),
            wording: Wording::of(&text),
            text,
        })
    }
}

/// Removes the last message's content, if it is the user's and holds nothing but text.
fn take_last_text(conversation: &mut Value) -> Option<String> {
    let content = match conversation {
        Value::Array(messages) => {
            let last = messages.last_mut()?;
            if last["role"] != "user" || !last["images"].is_null() {
                return None;
            }
            last.get_mut("content")?.take()
        }
        plain_input => plain_input.take(),
    };
    match content {
        Value::String(text) => Some(text),
        Value::Array(parts) => {
            let texts: Option<Vec<_>> = parts.iter().map(|part| part["text"].as_str()).collect();
            Some(texts?.join("\n"))
        }
        _ => None,
    }
}

/// Returns the words that two questions must share, in order.
fn exact_words(text: &str) -> String {
    let lower_case = text.to_lowercase().replace('’', "'");
    let mut exact = Vec::new();
    for word in lower_case.split_whitespace() {
        let word = word.trim_matches(|character: char| "?!.,;:\"'()".contains(character));
        if word.ends_with("n't") || is_listed(NEGATIONS, word) {
            exact.push("not");
        } else if is_number_or_identifier(word) || OPERATORS.contains(&word) {
            exact.push(word);
        }
    }
    exact.join(" ")
}

/// A placeholder's hash has digits, so the value that it stands for must be the same too.
fn is_number_or_identifier(word: &str) -> bool {
    word.split('-').any(|part| is_listed(NUMBERS, part))
        || word.contains(|character: char| character.is_numeric() || "@_".contains(character))
}

fn is_listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn question_in(body: Value) -> Option<Question> {
        let payload = Payload::json(body.to_string().into()).unwrap();
        Question::of(Api::ChatCompletions, &payload)
    }

    fn question(text: &str) -> Question {
        question_in(json!({"messages": [{"role": "user", "content": text}]})).unwrap()
    }

    #[test]
    fn other_words_keep_the_context_unless_a_number_or_a_negation_differs() {
        let context = question("How do I sort 3 lists?").context;
        assert_eq!(question("Sorting 3 lists: how?").context, context);
        assert_ne!(question("How do I sort 4 lists?").context, context);
        assert_ne!(question("How don't I sort 3 lists?").context, context);
    }

    #[test]
    fn the_same_words_in_another_order_are_told_apart() {
        let wording = question("Miles to metres").wording;
        assert!(wording.is_rearranged(question("metres to miles").wording));
        assert!(!wording.is_rearranged(question("miles to metres?").wording));
    }

    #[test]
    fn a_request_with_tools_an_image_or_a_long_text_has_no_question() {
        let message = |content: Value| json!([{"role": "user", "content": content}]);
        for body in [
            json!({"messages": message("hi".into()), "tools": [{}]}),
            json!({"messages": message(json!([{"type": "image_url"}]))}),
            json!({"messages": message("x".repeat(MAX_CHARACTERS + 1).into())}),
            json!({"messages": [{"role": "assistant", "content": "hi"}]}),
        ] {
            assert!(question_in(body.clone()).is_none(), "{body}");
        }
    }
}
