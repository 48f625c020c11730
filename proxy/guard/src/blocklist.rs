//! Searches a body for blocked terms, however they are spelt or split.

use aho_corasick::automaton::{Automaton, StateID};
use aho_corasick::dfa::DFA;
use aho_corasick::{AhoCorasick, Anchored};

use crate::fold::{fold, fold_into};
use crate::{Unreadable, texts};

/// Up to this many bytes of terms get the faster automaton, which takes about 200 bytes for each.
const MAX_DFA_TERM_BYTES: usize = 64 << 10;

/// How many parts of a text are searched side by side. Each step waits for memory, and so they wait
/// together.
const LANES: usize = 8;

/// About this much is folded and searched at a time, so that the text does not push the automaton
/// out of the cache.
const WINDOW: usize = 32 << 10;

/// The blocked terms of one configuration.
pub struct Blocklist(Terms);

enum Terms {
    Few(Box<DFA>),
    Many(AhoCorasick),
}

impl Blocklist {
    /// Builds the search, or returns `None` if there are no terms.
    pub fn new(terms: &[String]) -> Option<Self> {
        if terms.is_empty() {
            return None;
        }
        let folded: Vec<_> = terms.iter().map(|term| fold(term)).collect();
        let total_length: usize = folded.iter().map(Vec::len).sum();
        let terms = if total_length <= MAX_DFA_TERM_BYTES {
            let dfa = DFA::builder().prefilter(false).build(folded).ok()?;
            Terms::Few(Box::new(dfa))
        } else {
            Terms::Many(AhoCorasick::new(folded).ok()?)
        };
        Some(Self(terms))
    }

    fn find(&self, text: &[u8]) -> Option<usize> {
        match &self.0 {
            Terms::Few(terms) => find_in_lanes(terms, text),
            Terms::Many(terms) => terms.find(text).map(|found| found.pattern().as_usize()),
        }
    }

    /// Returns the index of a term that a JSON body holds, even across two of its strings.
    pub fn search(&self, json: &str) -> Result<Option<usize>, Unreadable> {
        let longest = match &self.0 {
            Terms::Few(terms) => terms.max_pattern_len(),
            Terms::Many(terms) => terms.max_pattern_len(),
        };
        let size = WINDOW.max(8 * LANES * longest);
        let mut found = None;
        let mut window = Vec::with_capacity(json.len().min(2 * size));
        texts(json, true, &mut |mut text| {
            fold_into(" ", &mut window);
            while found.is_none() && !text.is_empty() {
                let (part, rest) = text.split_at(text.floor_char_boundary(size));
                fold_into(part, &mut window);
                text = rest;
                if window.len() >= size {
                    found = self.find(&window);
                    // The end is kept, since a term may start in it.
                    window.drain(..window.len() - longest.max(1));
                }
            }
        })?;
        window.push(b' ');
        Ok(found.or_else(|| self.find(&window)))
    }

    /// Returns the index of a term that a plain text holds.
    pub fn search_text(&self, text: &str) -> Option<usize> {
        self.find(&fold(text))
    }
}

/// Searches several parts of a text at once. Each lane runs on into the next by the longest term,
/// and the last one to the end.
fn find_in_lanes(terms: &DFA, text: &[u8]) -> Option<usize> {
    let stride = text.len().saturating_sub(terms.max_pattern_len()) / LANES;
    let length = text.len() - stride * (LANES - 1);
    let lanes: [_; LANES] = std::array::from_fn(|lane| &text[lane * stride..][..length]);
    let mut states = [terms.start_state(Anchored::No).ok()?; LANES];
    for at in 0..length {
        for (state, lane) in states.iter_mut().zip(&lanes) {
            *state = terms.next_state(Anchored::No, *state, lane[at]);
            if terms.is_special(*state)
                && let Some(term) = matched(terms, *state)
            {
                return Some(term);
            }
        }
    }
    None
}

/// Returns the term that ends in this state. It is kept out of the loop, which would otherwise make
/// both tests at every step.
#[cold]
#[inline(never)]
fn matched(terms: &DFA, state: StateID) -> Option<usize> {
    terms
        .is_match(state)
        .then(|| terms.match_pattern(state, 0).as_usize())
}
