//! Reads JSON strings. Unlike serde_json, it takes half a surrogate pair and an escape that is cut
//! short, as providers do.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memchr;

/// Most escapes follow the one before within this many bytes.
const LINE: usize = 80;
/// The length of an escape such as `\u00e9`.
const UNICODE_ESCAPE: usize = 6;

/// Returns the place of the quote that ends the string whose text starts here.
pub(crate) fn string_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        let quote = at + memchr(b'"', &bytes[at..])?;
        let before = bytes[at..quote].iter().rev();
        let backslashes = before.take_while(|byte| **byte == b'\\').count();
        if backslashes % 2 == 0 {
            return Some(quote);
        }
        at = quote + 1;
    }
}

/// Returns the text of a string. `raw` is what stands between a string's quotes.
pub(crate) fn decode(raw: &str) -> Cow<'_, str> {
    if memchr(b'\\', raw.as_bytes()).is_some() {
        unescape(raw).into()
    } else {
        raw.into()
    }
}

#[inline(never)]
fn unescape(raw: &str) -> String {
    let mut text = String::with_capacity(raw.len());
    let mut copied = 0;
    let mut escapes = Escapes::of(raw, 0);
    while let Some((escape, character)) = escapes.next() {
        let end = text.len() + escape.start - copied;
        // Copying a fixed length and cutting off the excess is quicker than copying a length that
        // varies.
        match raw
            .get(copied..copied + LINE)
            .filter(|_| escape.start - copied <= LINE)
        {
            Some(line) => text.push_str(line),
            None => text.push_str(&raw[copied..escape.start]),
        }
        text.truncate(end);
        text.push(character);
        copied = escape.end;
        if !character.is_ascii() {
            copied += decode_words(&raw.as_bytes()[copied..], &mut text);
            escapes = Escapes::of(raw, copied);
        }
    }
    text + &raw[copied..]
}

/// Reads on through words of which every letter is an escape, as Python sends most scripts. Returns
/// how far it got.
#[inline(never)]
fn decode_words(raw: &[u8], text: &mut String) -> usize {
    let mut rest = raw;
    loop {
        while let Some(character) = utf16_unit(rest).and_then(|unit| char::from_u32(unit.into())) {
            text.push(character);
            rest = &rest[UNICODE_ESCAPE..];
        }
        match rest {
            [between @ ..0x80, b'\\', ..] if *between != b'\\' => text.push(char::from(*between)),
            _ => return raw.len() - rest.len(),
        }
        rest = &rest[1..];
    }
}

/// Turns places in the decoded text, which must come in order, into places in `raw`.
pub(crate) fn places(raw: &str) -> impl FnMut(usize) -> usize {
    let mut escapes = Escapes::of(raw, 0).peekable();
    // The escapes so far make `raw` this much longer than its text.
    let mut longer_by = 0;
    move |place| {
        while let Some((escape, character)) =
            escapes.next_if(|(escape, _)| escape.start < place + longer_by)
        {
            longer_by += escape.len() - character.len_utf8();
        }
        place + longer_by
    }
}

/// Each escape, and what it stands for. Source code has one on every line, so they are found 64
/// bytes at a time.
struct Escapes<'a> {
    raw: &'a str,
    /// A bit for each backslash that is still to be read in the 64 bytes from `block` on.
    backslashes: u64,
    block: usize,
    next_block: usize,
}

impl<'a> Escapes<'a> {
    fn of(raw: &'a str, from: usize) -> Self {
        Self {
            raw,
            backslashes: 0,
            block: from,
            next_block: from,
        }
    }
}

impl Iterator for Escapes<'_> {
    type Item = (Range<usize>, char);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let bytes = self.raw.as_bytes();
        while self.backslashes == 0 {
            let rest = bytes.get(self.next_block..)?;
            self.backslashes = match rest.first_chunk() {
                Some(block) => backslashes(block),
                None => rest
                    .iter()
                    .rev()
                    .fold(0, |all, byte| all << 1 | u64::from(*byte == b'\\')),
            };
            self.block = self.next_block;
            self.next_block += 64;
        }
        let start = self.block + self.backslashes.trailing_zeros() as usize;
        let (character, length) = match bytes
            .get(start + 1)
            .map(|letter| SHORT_ESCAPES[usize::from(*letter)])
        {
            Some(meaning @ 1..) => (char::from(meaning), 2),
            _ => decode_rare_escape(&self.raw[start..]),
        };
        let end = start + length;
        self.backslashes &= self.backslashes - 1;
        // Only these two can hold another backslash, and the next escape need not wait for the
        // length of any other.
        if character == '\\' || length == 2 * UNICODE_ESCAPE {
            self.backslashes &= u64::MAX.unbounded_shl((end - self.block) as u32);
            self.next_block = self.next_block.max(end);
        }
        Some((start..end, character))
    }
}

/// What a byte means after a backslash; 0 where that takes more than a look.
const SHORT_ESCAPES: [u8; 256] = {
    let letters = b"ntrbf\"\\/";
    let meanings = b"\n\t\r\x08\x0C\"\\/";
    let mut table = [0; 256];
    let mut at = 0;
    while at < letters.len() {
        table[letters[at] as usize] = meanings[at];
        at += 1;
    }
    table
};

/// The value of each hexadecimal digit. Any other byte makes the number too large.
const HEX_DIGITS: [u32; 256] = {
    let mut table = [1 << 16; 256];
    let mut byte = 0u8;
    while byte < 128 {
        if let Some(value) = (byte as char).to_digit(16) {
            table[byte as usize] = value;
        }
        byte += 1;
    }
    table
};

/// Returns a bit for each backslash in a block.
fn backslashes(block: &[u8; 64]) -> u64 {
    let ones = block.map(|byte| u8::from(byte == b'\\'));
    // The product has the low bit of each of eight bytes in its top byte.
    let gathered =
        |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    ones.as_chunks()
        .0
        .iter()
        .rev()
        .fold(0, |all, eight| all << 8 | gathered(eight))
}

/// Returns the UTF-16 unit of the `\u` escape that `rest` starts with.
#[inline(always)]
fn utf16_unit(rest: &[u8]) -> Option<u16> {
    let [b'\\', b'u', digits @ ..] = rest.first_chunk::<UNICODE_ESCAPE>()? else {
        return None;
    };
    u16::try_from(
        digits
            .iter()
            .fold(0, |all, digit| all << 4 | HEX_DIGITS[usize::from(*digit)]),
    )
    .ok()
}

/// Returns the character and the length of the escape that `rest` starts with.
#[inline(always)]
fn decode_rare_escape(rest: &str) -> (char, usize) {
    let Some(first) = utf16_unit(rest.as_bytes()) else {
        return rest[1..]
            .chars()
            .next()
            .map_or(('\\', 1), |other| (other, 1 + other.len_utf8()));
    };
    let paired = || {
        char::decode_utf16([first, utf16_unit(&rest.as_bytes()[UNICODE_ESCAPE..])?])
            .next()?
            .ok()
    };
    char::from_u32(first.into())
        .or_else(paired)
        .map_or(('\u{FFFD}', UNICODE_ESCAPE), |character| {
            (character, UNICODE_ESCAPE * character.len_utf16())
        })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const VALID: &str = concat!(
        r#"([a-z é]{0,100}|[ é]?\\u043[0-9a-f]|\\[ntrbf"\\/]"#,
        r"|\\u00[0-9a-fA-F]{2}|\\u20AC|\\ud83d\\ude00){0,30}"
    );

    #[test]
    fn what_is_broken_is_read_as_far_as_it_goes() {
        assert_eq!(
            decode(r"\ud83dx \ude00 \ud83d\u0041 \q\é \u12 x \u123g \"),
            "\u{FFFD}x \u{FFFD} \u{FFFD}A qé u12 x u123g \\"
        );
    }

    proptest! {
        #[test]
        fn a_valid_string_is_read_as_serde_json_reads_it(raw in VALID) {
            let json = format!(r#""{raw}", "\\""#);
            prop_assert_eq!(string_end(json.as_bytes(), 1), Some(1 + raw.len()));
            prop_assert_eq!(decode(&raw), serde_json::from_str::<String>(&json[..raw.len() + 2])?);
        }

        #[test]
        fn each_place_is_found_again_in_any_string(
            raw in r"(x{0,70}|é|\\|\\u|\\ud83d|\\ude00|00e9|n){0,20}",
        ) {
            let text = decode(&raw);
            let mut place_of = places(&raw);
            for place in text.char_indices().map(|(place, _)| place).chain([text.len()]) {
                prop_assert_eq!(decode(&raw[place_of(place)..]), &text[place..]);
            }
        }
    }
}
