//! Lists what the manifests do not carry, or carry with a difference.

use std::fmt;

use crate::source::Field;

const NO_EQUIVALENT: &str = "has no equivalent";
const HIDDEN: &str = "<hidden>";

/// Something to know about one field of the file.
#[derive(Clone, Debug, PartialEq)]
pub struct Note {
    pub outcome: Outcome,
    /// The field's path, such as `model_list[0].litellm_params.rpm`.
    pub path: String,
    pub why: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// The manifests have nothing for the field, or for anything in it.
    LeftOut,
    /// They have something that does not work quite alike.
    Differs,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = match self.outcome {
            Outcome::LeftOut => "not imported",
            Outcome::Differs => "differs",
        };
        write!(f, "{label}: {}: {}", self.path, self.why)
    }
}

pub(crate) fn collect(root: &Field<'_>) -> Vec<Note> {
    let mut notes = Vec::new();
    visit(root, NO_EQUIVALENT, &mut notes);
    notes
}

fn visit(field: &Field<'_>, if_unread: &'static str, notes: &mut Vec<Note>) {
    let state = field.state();
    let if_unread = state.if_unread.unwrap_or(if_unread);
    let is_unread = !state.read && field.is_set();
    if state.left_out.is_some() || is_unread {
        notes.push(Note {
            outcome: Outcome::LeftOut,
            path: field.path().to_owned(),
            why: state.left_out.unwrap_or_else(|| if_unread.to_owned()),
        });
        return;
    }
    notes.extend(state.differences);
    for child in field.children() {
        visit(&child, if_unread, notes);
    }
}

/// Returns a key as a path may show it. A slip such as `api_key:sk-…` makes a credential part of a
/// key.
pub(crate) fn masked_key(key: &str) -> String {
    let is_odd = |character: char| !character.is_alphanumeric() && !"-_./*@".contains(character);
    let (plain, rest) = key.split_at(key.find(is_odd).unwrap_or(key.len()));
    if resembles_credential(plain) || plain.len() > 128 {
        HIDDEN.to_owned()
    } else if rest.is_empty() {
        plain.to_owned()
    } else {
        format!("{plain}{HIDDEN}")
    }
}

/// Hides credentials in a message from a parser or the compiler, which may quote a key or a name.
pub(crate) fn masked(message: &str) -> String {
    let word = |word| {
        if resembles_credential(word) {
            HIDDEN
        } else {
            word
        }
    };
    message.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

pub(crate) fn resembles_credential(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
    let mut runs = text.split(|c: char| !c.is_ascii_alphanumeric());
    words.any(|word| word.starts_with("sk-"))
        || runs.any(|run| {
            run.len() >= 20 || (run.len() >= 16 && run.contains(|c: char| c.is_ascii_digit()))
        })
}
