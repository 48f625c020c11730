//! Lists what the manifests do not carry, or carry with a difference.

use std::fmt;

use crate::source::Field;

const NO_EQUIVALENT: &str = "has no equivalent";
const HIDDEN: &str = "<hidden>";

/// Something to know about one field of the file.
#[derive(Clone, Debug, PartialEq)]
pub struct Note {
    pub outcome: Outcome,
    /// Such as `model_list[0].litellm_params.rpm`.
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
    let marks = field.marks();
    let if_unread = marks.if_unread.unwrap_or(if_unread);
    match marks
        .left_out
        .or_else(|| (!marks.read && field.is_set()).then(|| if_unread.to_owned()))
    {
        Some(why) => notes.push(Note {
            outcome: Outcome::LeftOut,
            path: field.path().to_owned(),
            why,
        }),
        None => {
            notes.extend(marks.remarks);
            field
                .children()
                .iter()
                .for_each(|child| visit(child, if_unread, notes));
        }
    }
}

/// A key as a path shows it. A slip such as `api_key:sk-…` makes a credential part of a key.
pub(crate) fn shown(key: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "-_./*@".contains(c);
    let (plain, rest) = key.split_at(key.find(|c| !is_plain(c)).unwrap_or(key.len()));
    match (resembles_credential(plain) || plain.len() > 128, rest) {
        (true, _) => HIDDEN.to_owned(),
        (false, "") => plain.to_owned(),
        (false, _) => format!("{plain}{HIDDEN}"),
    }
}

/// A message from a parser or the compiler, which may quote a key or a name.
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
