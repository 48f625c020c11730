//! Checks JSON and finds its top-level fields, 32 bytes of a string at a time. Most of a large
//! request is strings.
//!
//! It gives up on anything wrong or unusual. serde_json then reads that, and says what is wrong.

use std::borrow::Cow;

use wide::u8x32;

const BLOCK: usize = 32;

/// Returns the text of each top-level name and value, if this is one valid object without an escape
/// in those names.
pub(crate) fn fields(json: &[u8], max_fields: usize) -> Option<Vec<(Cow<'_, str>, &str)>> {
    let text = simdutf8::basic::from_utf8(json).ok()?;
    let mut cursor = Cursor { json, at: 0 };
    let mut fields = Vec::with_capacity(12);
    cursor.expect(b'{')?;
    loop {
        cursor.expect(b'"')?;
        let start = cursor.at;
        cursor.string()?;
        let name = text
            .get(start..cursor.at - 1)
            .filter(|name| !name.contains('\\') && fields.len() < max_fields)?;
        cursor.expect(b':')?;
        cursor.peek()?;
        let start = cursor.at;
        cursor.value(0)?;
        fields.push((name.into(), text.get(start..cursor.at)?));
        match cursor.next()? {
            b',' => {}
            b'}' => return cursor.peek().is_none().then_some(fields),
            _ => return None,
        }
    }
}

/// A place in JSON. Each method steps over one thing, or returns `None` if that is not valid.
struct Cursor<'a> {
    json: &'a [u8],
    at: usize,
}

impl Cursor<'_> {
    const MAX_DEPTH: u8 = 64;

    /// Goes to the next byte that is not white space.
    fn peek(&mut self) -> Option<u8> {
        while matches!(self.json.get(self.at)?, b' ' | b'\n' | b'\r' | b'\t') {
            self.at += 1;
        }
        self.json.get(self.at).copied()
    }

    /// Takes the next byte that is not white space.
    fn next(&mut self) -> Option<u8> {
        let byte = self.peek()?;
        self.at += 1;
        Some(byte)
    }

    fn expect(&mut self, byte: u8) -> Option<()> {
        (self.next()? == byte).then_some(())
    }

    fn value(&mut self, depth: u8) -> Option<()> {
        let close = match self.next()? {
            b'"' => return self.string(),
            b't' => return self.word(b"rue"),
            b'f' => return self.word(b"alse"),
            b'n' => return self.word(b"ull"),
            b'{' if depth < Self::MAX_DEPTH => b'}',
            b'[' if depth < Self::MAX_DEPTH => b']',
            first => return self.number(first),
        };
        if self.peek()? == close {
            return self.expect(close);
        }
        loop {
            if close == b'}' {
                self.expect(b'"')?;
                self.string()?;
                self.expect(b':')?;
            }
            self.value(depth + 1)?;
            match self.next()? {
                b',' => {}
                byte => return (byte == close).then_some(()),
            }
        }
    }

    /// Steps over these bytes, if they come next.
    fn word(&mut self, word: &[u8]) -> Option<()> {
        if !self.json[self.at..].starts_with(word) {
            return None;
        }
        self.at += word.len();
        Some(())
    }

    fn number(&mut self, first: u8) -> Option<()> {
        self.at -= usize::from(first != b'-');
        self.word(b"0").or_else(|| self.digits())?;
        if self.word(b".").is_some() {
            self.digits()?;
        }
        if self.word(b"e").or_else(|| self.word(b"E")).is_some() {
            self.word(b"+").or_else(|| self.word(b"-"));
            self.digits()?;
        }
        Some(())
    }

    fn digits(&mut self) -> Option<()> {
        let count = self.json[self.at..]
            .iter()
            .take_while(|byte| byte.is_ascii_digit())
            .count();
        self.at += count;
        (count > 0).then_some(())
    }

    /// Steps over a string, from after its opening quote to after its closing one.
    fn string(&mut self) -> Option<()> {
        let json = self.json;
        let mut block = self.at;
        // A quote or backslash before this place is the second byte of an escape.
        let mut escaped = 0;
        loop {
            let mut marks = special_byte_mask(json.get(block..)?);
            while marks != 0 {
                let at = block + marks.trailing_zeros() as usize;
                marks &= marks - 1;
                match json.get(at..)? {
                    _ if at < escaped => {}
                    [b'"', ..] => {
                        self.at = at + 1;
                        return Some(());
                    }
                    [
                        b'\\',
                        b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't',
                        ..,
                    ] => escaped = at + 2,
                    [b'\\', b'u', rest @ ..]
                        if rest.get(..4)?.iter().all(u8::is_ascii_hexdigit) => {}
                    _ => return None,
                }
            }
            block += BLOCK;
        }
    }
}

/// Returns a bit for each quote, backslash and control character in the first block, and for each
/// place past the end.
#[inline]
fn special_byte_mask(bytes: &[u8]) -> u32 {
    let block = u8x32::from_array(bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; BLOCK];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    }));
    let is = |byte| block.simd_eq(u8x32::splat(byte));
    (is(b'"') | is(b'\\') | block.min(u8x32::splat(0x1F)).simd_eq(block)).to_bitmask()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::value::RawValue;

    use super::*;

    const STRING: &str = r#""([a é]{0,40}|\\["\\/bfnrt]|\\u[0-9a-fD]{4}){0,6}""#;
    const SCALAR: &str = r"true|false|null|-?(0|[1-9][0-9]{0,2})(\.[0-9]{1,2})?([eE][-+]?[0-9])?";
    const DAMAGE: &[u8] = b"\"\\{}[]:,-+.eEu0 \n\x00\x1F\x7F\xC3\xFF";

    fn value() -> impl Strategy<Value = String> {
        prop_oneof![STRING, SCALAR].prop_recursive(3, 12, 3, |inner| {
            let field =
                (STRING, inner.clone()).prop_map(|(name, value)| format!("{name} :\t{value}"));
            prop_oneof![
                prop::collection::vec(inner, 0..3)
                    .prop_map(|items| format!("[ {}]", items.join(",\n"))),
                prop::collection::vec(field, 0..3)
                    .prop_map(|fields| format!("{{{}\r}}", fields.join(","))),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn the_scanner_takes_exactly_the_values_that_serde_json_takes(
            value in value(),
            damage in prop::option::of(
                (any::<prop::sample::Index>(), 0..2_usize, prop::sample::select(DAMAGE)),
            ),
        ) {
            let mut value = value.into_bytes();
            if let Some((at, replaced, byte)) = damage {
                let at = at.index(value.len());
                value.splice(at..at + replaced, [byte]);
            }
            let json = [b"{\"a\": ", &value[..], b"} "].concat();
            let expected = serde_json::from_slice::<&RawValue>(&value).ok();
            let expected = expected.map(|value| vec![("a".into(), value.get())]);
            prop_assert_eq!(fields(&json, 1), expected);
        }
    }
}
