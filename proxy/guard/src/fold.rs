//! Makes texts that read alike equal.

use std::sync::{LazyLock, OnceLock};

use memchr::memmem::Finder;
use unicode_normalization::char::{decompose_compatible, is_combining_mark};

/// Text is tested for being ASCII this many bytes at a time.
const BLOCK: usize = 64;
/// How many characters are worked out together.
const PAGE: usize = 256;
/// All but a few ligatures of whole words become no more bytes than this.
const MAX_FOLDED_LENGTH: usize = 16;

/// What one character becomes.
struct Folded {
    bytes: [u8; MAX_FOLDED_LENGTH],
    length: u8,
}

/// Returns a text as it reads: in lower case, with single spaces, without accents or invisible
/// characters, and with letters of other scripts and styles as the ASCII that they look like.
pub fn fold(text: &str) -> Vec<u8> {
    let mut folded = Vec::with_capacity(text.len());
    fold_into(text, &mut folded);
    folded
}

/// Appends a folded text. Each block takes the fastest way that its characters allow.
pub(crate) fn fold_into(mut text: &str, out: &mut Vec<u8>) {
    let start = out.len();
    while !text.is_empty() {
        let blocks = text
            .as_bytes()
            .chunks(BLOCK)
            .take_while(|block| block.is_ascii())
            .count();
        let (ascii, rest) = text.split_at(text.len().min(blocks * BLOCK));
        fold_ascii(ascii.as_bytes(), out);
        let (mixed, rest) = rest.split_at(rest.floor_char_boundary(BLOCK));
        match mixed.bytes().max() {
            Some(..0xE0) => fold_narrow(mixed.as_bytes(), out),
            Some(_) => fold_mixed(mixed, out),
            None => {}
        }
        text = rest;
    }
    collapse_spaces(out, start);
}

/// Folds at most [`BLOCK`] bytes of characters that take one or two. These alternate too
/// irregularly to predict in Cyrillic, Greek or Arabic, so every byte is looked up without a
/// branch, and the first of two gives nothing.
fn fold_narrow(text: &[u8], out: &mut Vec<u8>) {
    /// For each character, up to seven folded bytes and then how many they are.
    static NARROW: LazyLock<Vec<[u8; 8]>> = LazyLock::new(|| {
        let entry = |character| {
            let mut folded = Vec::new();
            fold_character(character, &mut folded);
            std::array::from_fn(|at| {
                if at < 7 {
                    folded.get(at).copied().unwrap_or(0)
                } else {
                    folded.len() as u8
                }
            })
        };
        ('\0'..'\u{800}').map(entry).collect()
    });
    // A zero gives nothing either.
    let mut padded = [0; 1 + BLOCK];
    padded[1..=text.len()].copy_from_slice(text);
    let codes: [u16; BLOCK] =
        std::array::from_fn(
            |at| match (u16::from(padded[at]), u16::from(padded[at + 1])) {
                (_, byte @ ..0x80) => byte,
                (last, byte @ ..0xC0) => (last & 0x1F) << 6 | byte & 0x3F,
                _ => 0,
            },
        );

    let table = &NARROW[..0x800];
    let mut buffer = [0; BLOCK * 8];
    let mut end = 0;
    for codes in codes[..text.len().next_multiple_of(8)].as_chunks::<8>().0 {
        // Eight are read before any is written, since a read may have to wait until the place of a
        // write is known.
        for entry in codes.map(|code| u64::from_le_bytes(table[usize::from(code & 0x7FF)])) {
            buffer[end..end + 8].copy_from_slice(&entry.to_le_bytes());
            end += (entry >> 56) as usize;
        }
    }
    out.extend_from_slice(&buffer[..end]);
}

/// Folds at most [`BLOCK`] bytes of any characters.
fn fold_mixed(text: &str, out: &mut Vec<u8>) {
    let mut buffer = [0; BLOCK * MAX_FOLDED_LENGTH];
    let mut end = 0;
    for character in text.chars() {
        match cached_fold(character) {
            // Copying all of it and writing over the excess is quicker than copying a length that
            // varies.
            Some(Folded { bytes, length }) => {
                buffer[end..][..MAX_FOLDED_LENGTH].copy_from_slice(bytes);
                end += usize::from(*length);
            }
            None => {
                out.extend_from_slice(&buffer[..std::mem::take(&mut end)]);
                fold_character(character, out);
            }
        }
    }
    out.extend_from_slice(&buffer[..end]);
}

/// Returns what [`fold_character`] makes of it. Each page of the first two planes is worked out
/// when it is first met.
fn cached_fold(character: char) -> Option<&'static Folded> {
    static PAGES: [OnceLock<Box<[Option<Folded>; PAGE]>>; 0x20000 / PAGE] =
        [const { OnceLock::new() }; _];
    let page = character as usize / PAGE;
    let place = character as usize % PAGE;
    let work_out = move |place| {
        let mut folded = Vec::new();
        fold_character(char::from_u32((page * PAGE + place) as u32)?, &mut folded);
        let mut bytes = [0; _];
        bytes.get_mut(..folded.len())?.copy_from_slice(&folded);
        Some(Folded {
            bytes,
            length: folded.len() as u8,
        })
    };
    PAGES
        .get(page)?
        .get_or_init(|| Box::new(std::array::from_fn(work_out)))[place]
        .as_ref()
}

#[cold]
fn fold_character(character: char, out: &mut Vec<u8>) {
    decompose_compatible(character, |part| fold_part(part, out));
}

fn fold_ascii(bytes: &[u8], out: &mut Vec<u8>) {
    let is_space = |byte: u8| (byte == b' ') | (byte.wrapping_sub(b'\t') < 5);
    let is_control = |byte: u8| !is_space(byte) & ((byte < b' ') | (byte == 127));
    let folded = |byte: &u8| {
        if is_space(*byte) {
            b' '
        } else {
            byte.to_ascii_lowercase()
        }
    };
    // Neither the test nor the usual case has a branch, so both are done many bytes at a time.
    if bytes
        .iter()
        .fold(false, |any, byte| any | is_control(*byte))
    {
        out.extend(bytes.iter().filter(|byte| !is_control(**byte)).map(folded));
    } else {
        out.extend(bytes.iter().map(folded));
    }
}

/// From `start` on, takes out each space that follows another.
fn collapse_spaces(text: &mut Vec<u8>, start: usize) {
    static TWO_SPACES: LazyLock<Finder> = LazyLock::new(|| Finder::new("  "));
    // The text before `end` is finished, and the text after `from` is still to be read.
    let mut from = start.saturating_sub(1);
    let mut end = from;
    while let Some(at) = TWO_SPACES.find(&text[from..]) {
        text.copy_within(from..=from + at, end);
        end += at + 1;
        from += at;
        from += text[from..]
            .iter()
            .take_while(|byte| **byte == b' ')
            .count();
    }
    text.drain(end..from);
}

fn fold_part(character: char, out: &mut Vec<u8>) {
    match character {
        '\0'..='\x7F' => fold_ascii(&[character as u8], out),
        // Invisible, and models read them as the ASCII that they mirror.
        '\u{E0020}'..='\u{E007E}' => fold_ascii(&[character as u8], out),
        '\u{AD}'
        | '\u{61C}'
        | '\u{115F}'
        | '\u{1160}'
        | '\u{180E}'
        | '\u{200B}'..='\u{200F}'
        | '\u{202A}'..='\u{202E}'
        | '\u{2060}'..='\u{206F}'
        | '\u{FEFF}'
        | '\u{FFF9}'..='\u{FFFD}'
        | '\u{E0000}'..='\u{E0FFF}' => {}
        _ if character.is_whitespace() => fold_ascii(b" ", out),
        // In scripts beyond these blocks, a mark is a vowel and not an accent.
        '\u{300}'..='\u{489}'
        | '\u{1AB0}'..='\u{1DFF}'
        | '\u{20D0}'..='\u{20FF}'
        | '\u{FE00}'..='\u{FE2F}'
            if is_combining_mark(character) => {}
        'ß' | 'ẞ' => fold_ascii(b"ss", out),
        // East Asian text has neither case nor look-alikes worth the search.
        '\u{3040}'..='\u{9FFF}' => {
            out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes())
        }
        _ => out.extend_from_slice(look_alike(character).as_bytes()),
    }
}

/// Returns the ASCII that it looks like in either case, as the Cyrillic `т` does as a capital; or
/// else itself in lower case.
fn look_alike(character: char) -> String {
    let ascii = |text: &str| {
        let skeleton: String = unicode_security::skeleton(text).collect();
        skeleton.is_ascii().then_some(skeleton)
    };
    let lower = character.to_lowercase().to_string();
    ascii(&lower)
        .or_else(|| ascii(&lower.to_uppercase()))
        .map_or(lower, |alike| alike.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Folds without blocks or tables.
    fn slowly(text: &str) -> Vec<u8> {
        let mut folded = Vec::new();
        for character in text.chars() {
            fold_character(character, &mut folded);
        }
        folded.dedup_by(|next, last| (*last, *next) == (b' ', b' '));
        folded
    }

    #[test]
    fn the_tables_agree_for_every_character_in_them() {
        for character in '\0'..='\u{20100}' {
            let text = format!("é{character}");
            assert_eq!(fold(&text), slowly(&text), "{character:?}");
        }
    }

    proptest! {
        #[test]
        fn blocks_and_parts_make_no_difference(
            parts in prop::collection::vec(
                r"([\x00-\x7F]{0,150}|[ \n\u{A0}\u{200B}]{0,80}|[а-я ]{0,50}|\u{FDFA}|.){0,6}",
                0..4,
            ),
        ) {
            let mut folded = Vec::new();
            for part in &parts {
                fold_into(part, &mut folded);
            }
            prop_assert_eq!(folded, slowly(&parts.concat()));
        }
    }
}
