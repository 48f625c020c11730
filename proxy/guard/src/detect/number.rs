//! Phone numbers, social security numbers, cards and IBANs. Their shapes are shared with dates,
//! versions and order numbers, so a bare run of digits needs a checksum or a word before it.

use std::ops::Range;

use penstock_snapshot::Detector;

const MAX_GROUPS: usize = 8;
/// Nothing that is detected has fewer digits.
const MIN_DIGITS: usize = 7;
const MAX_EXTENSION_DIGITS: usize = 6;
const MIN_IBAN_LENGTH: usize = 15;
const MAX_IBAN_LENGTH: usize = 34;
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
const CARD_WORDS: [&str; 9] = [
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
const SSN_WORDS: [&str; 3] = ["ssn", "ssns", "social"];
/// These words say that a number is not personal data.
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
struct DigitGroups<'a> {
    text: &'a [u8],
    /// The start and the end of each group. Only the first `count` are in use.
    groups: [(usize, usize); MAX_GROUPS],
    count: usize,
}

pub(super) fn find(text: &str, add: &mut impl FnMut(Range<usize>, Detector)) {
    let bytes = text.as_bytes();
    let mut at = 0;
    while let Some(start) = next_digit(bytes, at) {
        at = start + leading_digits(&bytes[start..]);
        let before = &bytes[..start];

        let found = if let [.., first, second] = before
            && first.is_ascii_alphabetic()
            && second.is_ascii_alphabetic()
        {
            iban(bytes, start - 2)
        } else if continues_identifier(before) {
            None
        } else if let Some(length) = fraction(&bytes[at..]) {
            at += length;
            None
        } else {
            DigitGroups::read(bytes, start).classify()
        };
        if let Some((range, detector)) = found {
            at = range.end;
            add(range, detector);
        }
    }
}

#[inline]
fn leading_digits(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .take_while(|byte| byte.is_ascii_digit())
        .count()
}

/// Returns whether digits after this text are part of a name, a price, a version or a path.
#[inline]
fn continues_identifier(before: &[u8]) -> bool {
    match before {
        [.., previous, b'-' | b'/' | b'+'] => previous.is_ascii_alphanumeric(),
        // After a small letter, a dot ends a sentence or a word such as "tel."
        [.., previous, b'.'] => previous.is_ascii_uppercase() || previous.is_ascii_digit(),
        [.., last] => last.is_ascii_alphabetic() || b"_$".contains(last),
        [] => false,
    }
}

/// Returns the length of what follows some digits, if it is a fraction and not the rest of a number
/// with dots between its groups.
fn fraction(rest: &[u8]) -> Option<usize> {
    let [b'.', fraction @ ..] = rest else {
        return None;
    };
    let length = leading_digits(fraction);
    (length > 0 && fraction.get(length) != Some(&b'.')).then_some(1 + length)
}

fn next_digit(bytes: &[u8], from: usize) -> Option<usize> {
    // Whole blocks are tested without a branch, which the compiler turns into vector instructions.
    const BLOCK: usize = 16;
    let lacks_digits = |block: &&[u8]| {
        !block
            .iter()
            .fold(false, |any, byte| any | byte.is_ascii_digit())
    };
    let blocks = bytes[from..].chunks_exact(BLOCK).take_while(lacks_digits);
    let skipped = from + BLOCK * blocks.count();

    let offset = bytes[skipped..].iter().position(u8::is_ascii_digit)?;
    Some(skipped + offset)
}

impl<'a> DigitGroups<'a> {
    fn read(text: &'a [u8], mut at: usize) -> Self {
        let mut run = Self {
            text,
            groups: Default::default(),
            count: 0,
        };
        while run.count < MAX_GROUPS {
            let end = at + leading_digits(&text[at..]);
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

    /// Finds the most groups, counted from the first, that make a card, an SSN or a phone number.
    fn classify(mut self) -> Option<(Range<usize>, Detector)> {
        let start = self.start();
        while self.count > 0 {
            let digits: usize = self.lengths().sum();
            if digits < MIN_DIGITS {
                return None;
            }
            let end = self.end();
            let extension = extension_length(&self.text[end..]);

            match digits {
                _ if self.continues_after(extension) => {}
                12..=19 if self.is_card(digits) => return Some((start..end, Detector::Card)),
                9 if self.is_ssn() => return Some((start..end, Detector::Ssn)),
                MIN_DIGITS..=15 if self.is_phone(digits) => {
                    let before = self.text[..start].iter().rev().take(2);
                    let opening = before.take_while(|byte| b"+(".contains(byte)).count();
                    return Some((start - opening..end + extension, Detector::Phone));
                }
                _ => {}
            }
            self.count -= 1;
        }
        None
    }

    fn start(&self) -> usize {
        let (start, _) = self.groups[0];
        start
    }

    fn end(&self) -> usize {
        let (_, end) = self.groups[self.count - 1];
        end
    }

    /// Returns whether the groups and an extension of this length are only the start of something
    /// longer.
    fn continues_after(&self, extension: usize) -> bool {
        let end = self.end();
        match &self.text[end + extension..] {
            [b'.' | b'-' | b':' | b'/', next, ..] if next.is_ascii_digit() => true,
            [b'.' | b'-' | b':' | b'/', next, ..] => {
                self.text[end] == b'-' && next.is_ascii_alphabetic() && !self.has_label()
            }
            [next, ..] => next.is_ascii_alphanumeric() || b"_%".contains(next),
            [] => false,
        }
    }

    fn lengths(&self) -> impl Iterator<Item = usize> {
        self.groups[..self.count]
            .iter()
            .map(|(start, end)| end - start)
    }

    /// Returns whether the groups have the lengths in one of these lists.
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
            .map(|byte| u32::from(byte - b'0'))
    }

    /// Returns `length` digits as a number, after skipping `skip` of them.
    fn number(&self, skip: usize, length: usize) -> u32 {
        self.digits()
            .skip(skip)
            .take(length)
            .fold(0, |all, digit| all * 10 + digit)
    }

    /// Returns whether one of the labels comes next, and ends its phrase.
    fn has_label(&self) -> bool {
        let [b' ' | b'-', rest @ ..] = &self.text[self.end()..] else {
            return false;
        };
        LABELS.iter().any(|label| {
            let Some((word, after)) = rest.split_at_checked(label.len()) else {
                return false;
            };
            let next = after.strip_prefix(b" ").unwrap_or(after).first();
            word.eq_ignore_ascii_case(label.as_bytes())
                && !next.is_some_and(u8::is_ascii_alphabetic)
        })
    }

    /// Returns how many words back the nearest of these stands, on the same line or on one before
    /// that ends in a colon.
    fn distance_to(&self, words: &[&str]) -> Option<usize> {
        let start = self.start();
        let mut context = &self.text[start.saturating_sub(CONTEXT)..start];
        let padding = context
            .iter()
            .rev()
            .take_while(|byte| b" \r\n(".contains(byte));
        let trimmed = &context[..context.len() - padding.count()];
        if trimmed.ends_with(b":") {
            context = trimmed;
        }

        let line = context.rsplit(|byte| *byte == b'\n').next()?;
        let mut nearest_first = line
            .rsplit(|byte| !byte.is_ascii_alphabetic())
            .filter(|word| !word.is_empty());
        nearest_first.position(|word| {
            words
                .iter()
                .any(|wanted| word.eq_ignore_ascii_case(wanted.as_bytes()))
        })
    }

    /// Returns whether a word such as "order" stands nearer than any of these.
    fn is_something_else(&self, own: &[&str]) -> bool {
        self.distance_to(&OTHER_WORDS)
            .is_some_and(|other| other <= 2 && self.distance_to(own).is_none_or(|own| other < own))
    }

    fn is_card(&self, digits: usize) -> bool {
        let shapes: [&[usize]; 6] = [
            &[digits],
            &[4, 4, 4, 4],
            &[4, 4, 4, 4, 3],
            &[4, 4, 4, 3],
            &[4, 6, 5],
            &[4, 6, 4],
        ];
        let is_written_as_card =
            self.has_shape(&shapes) && (self.is_separated_by(b' ') || self.is_separated_by(b'-'));
        if !is_written_as_card || !self.passes_luhn_check() {
            return false;
        }

        let looks_issued = self.has_known_issuer(digits) && !self.is_barcode(digits);
        (looks_issued || self.distance_to(&CARD_WORDS).is_some())
            && !self.is_something_else(&CARD_WORDS)
    }

    fn is_separated_by(&self, wanted: u8) -> bool {
        self.separators().all(|separator| separator == wanted)
    }

    fn passes_luhn_check(&self) -> bool {
        let mut sum = 0;
        for (place, digit) in self.digits().rev().enumerate() {
            let weighted = if place % 2 == 1 { digit * 2 } else { digit };
            sum += weighted / 10 + weighted % 10;
        }
        sum % 10 == 0
    }

    /// Returns whether the first four digits and the length are those of a card network.
    fn has_known_issuer(&self, digits: usize) -> bool {
        matches!(
            (self.number(0, 4), digits),
            (4000..=4999, 13 | 16 | 19)
                | (5100..=5599 | 2221..=2720, 16)
                | (3400..=3499 | 3700..=3799 | 1800 | 2131, 15)
                | (3000..=3059 | 3600..=3699 | 3800..=3999, 14)
                | (3500..=3599 | 6011 | 6200..=6299 | 6440..=6599, 16..=19)
        )
    }

    /// Returns whether the digits are a valid EAN-13.
    fn is_barcode(&self, digits: usize) -> bool {
        let weights = [1, 3].iter().cycle();
        let weighted = self
            .digits()
            .zip(weights)
            .map(|(digit, weight)| digit * weight);
        digits == 13 && weighted.sum::<u32>() % 10 == 0
    }

    fn is_ssn(&self) -> bool {
        let is_grouped = self.has_shape(&[&[3, 2, 4]]);
        if !is_grouped && self.count != 1 {
            return false;
        }
        let area = self.number(0, 3);
        let group = self.number(3, 2);
        let serial = self.number(5, 4);
        if !matches!(area, 1..=665 | 667..=899) || group == 0 || serial == 0 {
            return false;
        }

        if is_grouped && self.is_separated_by(b'-') {
            !self.is_something_else(&SSN_WORDS)
        } else {
            self.distance_to(&SSN_WORDS).is_some()
        }
    }

    fn is_phone(&self, digits: usize) -> bool {
        let has_plus = self.text[..self.start()].ends_with(b"+");
        let dots = self.separators().filter(|byte| *byte == b'.').count();
        let is_ip_address =
            !has_plus && dots >= 3 && self.count == 4 && self.lengths().all(|length| length <= 3);
        let has_stray_dots = dots == 1 || (dots > 0 && dots < self.count - 2);
        if is_ip_address || has_stray_dots {
            return false;
        }

        let is_international = has_plus && self.number(0, 1) != 0 && digits >= 9;
        if is_international {
            return true;
        }
        let is_likely =
            self.is_north_american() || self.is_national(digits, dots) || self.is_called_a_phone();
        is_likely && !self.is_something_else(&PHONE_WORDS)
    }

    /// Recognises `212-555-0123`, also with `1` or `001` before it. Spaces alone are not enough.
    fn is_north_american(&self) -> bool {
        if self.is_separated_by(b' ') {
            return false;
        }
        (self.has_shape(&[&[3, 3, 4]]) && self.number(0, 1) >= 2)
            || (self.has_shape(&[&[1, 3, 3, 4]]) && self.number(0, 1) == 1)
            || (self.has_shape(&[&[3, 3, 3, 4]]) && self.number(0, 3) == 1)
    }

    /// Recognises a number that starts with one zero, such as `020 7946 0958` or `01 23 45 67 89`.
    fn is_national(&self, digits: usize, dots: usize) -> bool {
        if self.number(0, 1) != 0 || self.number(1, 1) == 0 {
            return false;
        }
        if self.has_shape(&[&[2; 5]]) {
            // A dump of bytes is in pairs too, and full of zeros.
            let zero_pairs = (1..5).filter(|pair| self.number(2 * pair, 2) == 0);
            return zero_pairs.count() < 2;
        }

        let has_area_code = matches!(self.lengths().next(), Some(2..=5));
        let is_date = self.starts_with_shape([2, 2, 4]) || self.starts_with_shape([2, 2, 2]);
        has_area_code
            && matches!(digits, 10 | 11)
            && matches!(self.count, 2..=4)
            && dots == 0
            && !is_date
    }

    /// Returns whether a word next to the number says that it is a phone's.
    fn is_called_a_phone(&self) -> bool {
        let has_date_shape = self.starts_with_shape([4, 2, 2]) || self.starts_with_shape([2, 2, 4]);
        if has_date_shape && self.number(0, 1) != 0 {
            return false;
        }

        let is_assigned = self.text[..self.start()].ends_with(b"= ");
        let words = if is_assigned {
            &PHONE_WORDS[VAGUE_WORDS..]
        } else {
            &PHONE_WORDS[..]
        };
        self.has_label()
            || self
                .distance_to(words)
                .is_some_and(|distance| distance <= 3)
    }

    fn starts_with_shape(&self, shape: [usize; 3]) -> bool {
        self.lengths().take(3).eq(shape)
    }
}

/// Returns the length of a phone's extension such as `x123`, or 0 if `rest` starts with none.
fn extension_length(rest: &[u8]) -> usize {
    let [b'x', digits @ ..] = rest else {
        return 0;
    };
    match leading_digits(&digits[..digits.len().min(MAX_EXTENSION_DIGITS)]) {
        0 => 0,
        count => 1 + count,
    }
}

/// Finds an IBAN whose country code is at `start`.
fn iban(text: &[u8], start: usize) -> Option<(Range<usize>, Detector)> {
    let has_check_digits = text.get(start + 3).is_some_and(u8::is_ascii_digit);
    if !has_check_digits || text[..start].last().is_some_and(u8::is_ascii_alphanumeric) {
        return None;
    }

    let mut plain = [0; MAX_IBAN_LENGTH];
    let mut length = 0;
    for (at, byte) in text.iter().enumerate().skip(start) {
        match byte {
            b' ' | b'-' if length % 4 == 0 && text[at - 1] != *byte => continue,
            _ if byte.is_ascii_alphanumeric() => {
                *plain.get_mut(length)? = byte.to_ascii_uppercase()
            }
            _ => return None,
        }
        length += 1;
        let is_whole =
            length >= MIN_IBAN_LENGTH && !text.get(at + 1).is_some_and(u8::is_ascii_alphanumeric);
        // It checks the country's own length and layout as well.
        if is_whole
            && str::from_utf8(&plain[..length]).is_ok_and(|text| text.parse::<iban::Iban>().is_ok())
        {
            return Some((start..at + 1, Detector::Iban));
        }
    }
    None
}
