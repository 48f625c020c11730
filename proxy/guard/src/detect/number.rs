//! Phone numbers, social security numbers, cards and IBANs. Their shapes are shared with dates, versions and order
//! numbers, so a bare run of digits needs a checksum or a word before it.

use std::ops::Range;

use penstock_snapshot::Detector;

const MAX_GROUPS: usize = 8;
/// How far back a word is looked for.
const CONTEXT: usize = 40;
/// The first few are also names in code, and say nothing about a number that is assigned.
const PHONE_WORDS: [&str; 13] = [
    "call",
    "dial",
    "sms",
    "cell",
    "phone",
    "telephone",
    "tel",
    "mobile",
    "cellphone",
    "fax",
    "whatsapp",
    "telefon",
    "desk",
];
const VAGUE_WORDS: usize = 4;
/// What follows a number in a signature.
const LABELS: [&str; 4] = ["office", "fax", "mobile", "cell"];
const OTHER_WORDS: [&str; 14] = [
    "order",
    "invoice",
    "tracking",
    "ticket",
    "ref",
    "reference",
    "id",
    "serial",
    "sku",
    "isbn",
    "imei",
    "timestamp",
    "seed",
    "part",
];

/// Groups of digits, with what stands between them.
struct Run<'a> {
    text: &'a [u8],
    groups: [(usize, usize); MAX_GROUPS],
    count: usize,
}

pub(super) fn find(text: &str, add: &mut impl FnMut(Range<usize>, Detector)) {
    let (bytes, mut at) = (text.as_bytes(), 0);
    while let Some(start) = next_digit(bytes, at) {
        at = start
            + bytes[start..]
                .iter()
                .take_while(|it| it.is_ascii_digit())
                .count();
        let found = match &bytes[..start] {
            [.., a, b] if a.is_ascii_alphabetic() && b.is_ascii_alphabetic() => {
                iban(bytes, start - 2)
            }
            [.., last] if last.is_ascii_alphabetic() || b"_$".contains(last) => None,
            [.., before, b'.' | b'-' | b'/' | b'+']
                if before.is_ascii_alphanumeric() && !before.is_ascii_lowercase() =>
            {
                None
            }
            [.., before, b'-' | b'/' | b'+'] if before.is_ascii_lowercase() => None,
            _ => match fraction(&bytes[at..]) {
                Some(length) => {
                    at += length;
                    None
                }
                None => Run::read(bytes, start).classify(),
            },
        };
        if let Some((range, detector)) = found {
            at = range.end;
            add(range, detector);
        }
    }
}

/// The length of what follows some digits, if it is a fraction and not the rest of a number with dots between its groups.
fn fraction(rest: &[u8]) -> Option<usize> {
    let [b'.', fraction @ ..] = rest else {
        return None;
    };
    let length = fraction.iter().take_while(|it| it.is_ascii_digit()).count();
    (length > 0 && fraction.get(length) != Some(&b'.')).then_some(1 + length)
}

fn next_digit(bytes: &[u8], from: usize) -> Option<usize> {
    // A block at a time, which the compiler turns into vector instructions.
    let lacks_digits = |block: &&[u8]| {
        !block
            .iter()
            .fold(false, |any, it| any | it.is_ascii_digit())
    };
    let skipped = from
        + 16 * bytes[from..]
            .chunks_exact(16)
            .take_while(lacks_digits)
            .count();
    bytes[skipped..]
        .iter()
        .position(u8::is_ascii_digit)
        .map(|at| skipped + at)
}

impl<'a> Run<'a> {
    fn read(text: &'a [u8], mut at: usize) -> Self {
        let mut run = Self {
            text,
            groups: Default::default(),
            count: 0,
        };
        while run.count < MAX_GROUPS {
            let end = at
                + text[at..]
                    .iter()
                    .take_while(|it| it.is_ascii_digit())
                    .count();
            run.groups[run.count] = (at, end);
            run.count += 1;
            at = match &text[end..] {
                [b' ' | b'-' | b'.' | b'(' | b')', next, ..] if next.is_ascii_digit() => end + 1,
                [b' ', b'(', next, ..] | [b')', b' ' | b'-' | b'.', next, ..]
                    if next.is_ascii_digit() =>
                {
                    end + 2
                }
                _ => break,
            };
        }
        run
    }

    /// The longest start of it that is something.
    fn classify(mut self) -> Option<(Range<usize>, Detector)> {
        while self.count > 0 {
            let (start, end, digits) = (
                self.groups[0].0,
                self.groups[self.count - 1].1,
                self.lengths().sum::<usize>(),
            );
            if digits < 7 {
                return None;
            }
            let extension = match &self.text[end..] {
                [b'x', rest @ ..] => Some(
                    rest.iter()
                        .take(6)
                        .take_while(|it| it.is_ascii_digit())
                        .count(),
                )
                .filter(|it| *it > 0)
                .map_or(0, |it| it + 1),
                _ => 0,
            };
            let goes_on = match &self.text[end + extension..] {
                [b'.' | b'-' | b':' | b'/', next, ..] => {
                    next.is_ascii_digit()
                        || (self.text[end] == b'-'
                            && next.is_ascii_alphabetic()
                            && !self.has_label(end))
                }
                [next, ..] => next.is_ascii_alphanumeric() || b"_%".contains(next),
                [] => false,
            };
            match digits {
                _ if goes_on => {}
                12..=19 if self.is_card(digits) => return Some((start..end, Detector::Card)),
                9 if self.is_ssn() => return Some((start..end, Detector::Ssn)),
                7..=15 if self.is_phone(digits) => {
                    let opening = self.text[..start]
                        .iter()
                        .rev()
                        .take(2)
                        .take_while(|it| b"+(".contains(it))
                        .count();
                    return Some((start - opening..end + extension, Detector::Phone));
                }
                _ => {}
            }
            self.count -= 1;
        }
        None
    }

    fn lengths(&self) -> impl Iterator<Item = usize> {
        self.groups[..self.count]
            .iter()
            .map(|(start, end)| end - start)
    }

    fn has_shape(&self, shapes: &[&[usize]]) -> bool {
        shapes
            .iter()
            .any(|shape| self.lengths().eq(shape.iter().copied()))
    }

    fn separators(&self) -> impl Iterator<Item = u8> {
        self.groups[..self.count - 1]
            .iter()
            .map(|(_, end)| self.text[*end])
    }

    fn digits(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.groups[..self.count]
            .iter()
            .flat_map(|(start, end)| &self.text[*start..*end])
            .map(|it| u32::from(it - b'0'))
    }

    fn number(&self, skip: usize, length: usize) -> u32 {
        self.digits()
            .skip(skip)
            .take(length)
            .fold(0, |all, digit| all * 10 + digit)
    }

    /// Whether one of the labels comes next, and ends its phrase.
    fn has_label(&self, end: usize) -> bool {
        let [b' ' | b'-', rest @ ..] = &self.text[end..] else {
            return false;
        };
        LABELS
            .iter()
            .filter_map(|label| Some((label, rest.split_at_checked(label.len())?)))
            .any(|(label, (word, after))| {
                word.eq_ignore_ascii_case(label.as_bytes())
                    && !after
                        .strip_prefix(b" ")
                        .unwrap_or(after)
                        .first()
                        .is_some_and(u8::is_ascii_alphabetic)
            })
    }

    /// How many words back the nearest of these stands, on the same line or on one before that ends in a colon.
    fn distance_to(&self, words: &[&str]) -> Option<usize> {
        let start = self.groups[0].0;
        let context = &self.text[start.saturating_sub(CONTEXT)..start];
        let kept = context.len()
            - context
                .iter()
                .rev()
                .take_while(|it| b" \r\n(".contains(it))
                .count();
        let context = if context[..kept].ends_with(b":") {
            &context[..kept]
        } else {
            context
        };
        let line = context.rsplit(|it| *it == b'\n').next()?;
        let mut before = line
            .rsplit(|it| !it.is_ascii_alphabetic())
            .filter(|word| !word.is_empty());
        before.position(|word| {
            words
                .iter()
                .any(|it| word.eq_ignore_ascii_case(it.as_bytes()))
        })
    }

    /// Whether a word such as "order" stands nearer than any of these.
    fn is_something_else(&self, own: &[&str]) -> bool {
        self.distance_to(&OTHER_WORDS)
            .is_some_and(|other| other <= 2 && self.distance_to(own).is_none_or(|own| other < own))
    }

    fn is_card(&self, digits: usize) -> bool {
        let words = [
            "card",
            "cards",
            "cc",
            "visa",
            "mastercard",
            "maestro",
            "amex",
            "credit",
            "debit",
        ];
        let shapes: [&[usize]; 6] = [
            &[digits],
            &[4, 4, 4, 4],
            &[4, 4, 4, 4, 3],
            &[4, 4, 4, 3],
            &[4, 6, 5],
            &[4, 6, 4],
        ];
        if !self.has_shape(&shapes)
            || !(self.separators().all(|it| it == b' ') || self.separators().all(|it| it == b'-'))
        {
            return false;
        }
        let doubled = self.digits().rev().enumerate().map(|(at, it)| {
            if at % 2 == 1 {
                it * 2 / 10 + it * 2 % 10
            } else {
                it
            }
        });
        let has_issuer = matches!(
            (self.number(0, 4), digits),
            (4000..=4999, 13 | 16 | 19)
                | (5100..=5599 | 2221..=2720, 16)
                | (3400..=3499 | 3700..=3799 | 1800 | 2131, 15)
                | (3000..=3059 | 3600..=3699 | 3800..=3999, 14)
                | (3500..=3599 | 6011 | 6200..=6299 | 6440..=6599, 16..=19)
        );
        let is_barcode = || {
            digits == 13
                && self
                    .digits()
                    .zip([1, 3].iter().cycle())
                    .map(|(a, b)| a * b)
                    .sum::<u32>()
                    % 10
                    == 0
        };
        doubled.sum::<u32>() % 10 == 0
            && ((has_issuer && !is_barcode()) || self.distance_to(&words).is_some())
            && !self.is_something_else(&words)
    }

    fn is_ssn(&self) -> bool {
        let (words, is_grouped) = (["ssn", "ssns", "social"], self.has_shape(&[&[3, 2, 4]]));
        let is_dashed = is_grouped && self.separators().all(|it| it == b'-');
        (is_grouped || self.count == 1)
            && matches!(
                (self.number(0, 3), self.number(3, 2), self.number(5, 4)),
                (1..=665 | 667..=899, 1.., 1..)
            )
            && if is_dashed {
                !self.is_something_else(&words)
            } else {
                self.distance_to(&words).is_some()
            }
    }

    fn is_phone(&self, digits: usize) -> bool {
        let (start, first) = (self.groups[0].0, self.number(0, 1));
        let dots = self.separators().filter(|it| *it == b'.').count();
        let is_date = self.count >= 3
            && [[4, 2, 2], [2, 2, 4]]
                .iter()
                .any(|date| self.lengths().take(3).eq(*date))
            && first != 0;
        let has_plus = self.text[..start].ends_with(b"+");
        let is_address =
            !has_plus && dots >= 3 && self.count == 4 && self.lengths().all(|it| it <= 3);
        if dots == 1 || is_address || (dots > 0 && dots < self.count - 2) {
            return false;
        }
        let is_international = has_plus && first != 0 && digits >= 9;
        let is_marked = self.separators().any(|it| it != b' ');
        let is_american = is_marked
            && (self.has_shape(&[&[3, 3, 4]]) && first >= 2
                || self.has_shape(&[&[1, 3, 3, 4]]) && first == 1
                || self.has_shape(&[&[3, 3, 3, 4]]) && self.number(0, 3) == 1);
        let (area, end) = (self.groups[0].1 - start, self.groups[self.count - 1].1);
        // A dump of bytes is in pairs too, and full of zeros.
        let is_in_pairs = self.has_shape(&[&[2; 5]])
            && (1..5).filter(|at| self.number(2 * at, 2) == 0).count() < 2;
        let has_area_code = matches!((digits, area, self.count, dots), (10 | 11, 2..=5, 2..=4, 0))
            && !self.lengths().take(3).eq([2, 2, 4])
            && !self.lengths().take(3).eq([2, 2, 2]);
        let is_national = first == 0 && self.number(1, 1) != 0 && (is_in_pairs || has_area_code);
        let words = &PHONE_WORDS[if self.text[..start].ends_with(b"= ") {
            VAGUE_WORDS
        } else {
            0
        }..];
        let is_named = || {
            !is_date
                && (self.has_label(end) || self.distance_to(words).is_some_and(|words| words <= 3))
        };
        is_international
            || ((is_american || is_national || is_named()) && !self.is_something_else(&PHONE_WORDS))
    }
}

fn iban(text: &[u8], start: usize) -> Option<(Range<usize>, Detector)> {
    let has_check_digits = text.get(start + 3).is_some_and(u8::is_ascii_digit);
    if !has_check_digits || text[..start].last().is_some_and(u8::is_ascii_alphanumeric) {
        return None;
    }
    let (mut plain, mut length) = ([0; 34], 0);
    for (at, byte) in text.iter().enumerate().skip(start) {
        match byte {
            b' ' | b'-' if length % 4 == 0 && text[at - 1] != *byte => continue,
            _ if byte.is_ascii_alphanumeric() => {
                *plain.get_mut(length)? = byte.to_ascii_uppercase()
            }
            _ => return None,
        }
        length += 1;
        let is_whole = length >= 15 && !text.get(at + 1).is_some_and(u8::is_ascii_alphanumeric);
        // It checks the country's own length and layout as well.
        if is_whole
            && str::from_utf8(&plain[..length]).is_ok_and(|it| it.parse::<iban::Iban>().is_ok())
        {
            return Some((start..at + 1, Detector::Iban));
        }
    }
    None
}
