//! Makes names that Kubernetes accepts.

use std::collections::{HashMap, HashSet};

/// Short enough for a label, and for a variant's name.
const MAX_LENGTH: usize = 63;

/// The names of one kind of resource.
#[derive(Default)]
pub struct NameAllocator {
    taken: HashSet<String>,
    /// These are legal as they are written, and so kept for their owners.
    reserved: HashSet<String>,
    last_number: HashMap<String, usize>,
}

impl NameAllocator {
    /// Keeps `a_b` from becoming `a-b`, where something is called that.
    pub fn reserve<'a>(&mut self, written: impl IntoIterator<Item = &'a str>) {
        self.reserved.extend(
            written
                .into_iter()
                .filter(|name| legal(name) == *name)
                .map(str::to_owned),
        );
    }

    /// Returns a legal name that is as close as can be, and that has not been given before.
    pub fn allocate(&mut self, written: &str) -> String {
        let stem = legal(written);
        let mut name = stem.clone();
        while self.taken.contains(&name) || (name != written && self.reserved.contains(&name)) {
            let number = self
                .last_number
                .entry(stem.clone())
                .and_modify(|number| *number += 1)
                .or_insert(2);
            let suffix = format!("-{number}");
            name = format!("{}{suffix}", cut(&stem, MAX_LENGTH - suffix.len()));
        }
        self.taken.insert(name.clone());
        name
    }
}

fn legal(written: &str) -> String {
    let dashed = written.to_ascii_lowercase().replace('*', "-any-").replace(
        |character: char| !character.is_ascii_alphanumeric() && character != '.',
        "-",
    );
    let labels: Vec<_> = dashed
        .split('.')
        .map(|label| label.trim_matches('-'))
        .filter(|label| !label.is_empty())
        .collect();
    let mut name = labels.join(".");
    // A name that is legal as it is written keeps its double dashes.
    while name != written && name.contains("--") {
        name = name.replace("--", "-");
    }
    if name.is_empty() {
        return "unnamed".to_owned();
    }
    cut(&name, MAX_LENGTH).to_owned()
}

fn cut(name: &str, length: usize) -> &str {
    name[..name.len().min(length)].trim_end_matches(['-', '.'])
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;
    use regex::Regex;

    use super::*;

    /// Short names collide, long ones are cut, and the rest are anything at all.
    const WRITTEN: &str = "[aA2._*é -]{0,4}|a{60,70}[-._]?a?|\\PC{0,80}";

    fn is_legal(name: &str) -> bool {
        static PATTERN: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(penstock_crds::NAME_PATTERN).unwrap());
        PATTERN.is_match(name) && name.len() <= MAX_LENGTH
    }

    proptest! {
        #[test]
        fn names_are_legal_and_distinct_and_a_legal_one_is_kept(
            all_written in prop::collection::vec(WRITTEN, 1..24),
        ) {
            let mut names = NameAllocator::default();
            names.reserve(all_written.iter().map(String::as_str));
            let mut given = HashSet::new();
            let mut seen = HashSet::new();
            for written in &all_written {
                let name = names.allocate(written);
                prop_assert!(is_legal(&name), "{name}");
                if is_legal(written) && seen.insert(written) {
                    prop_assert_eq!(&name, written);
                }
                prop_assert!(given.insert(name));
            }
        }
    }
}
