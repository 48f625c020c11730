//! Makes names that Kubernetes accepts.

use std::collections::{HashMap, HashSet};

/// Short enough for a label, and for a variant's name.
const MAX_LENGTH: usize = 63;

/// The names of one kind of resource.
#[derive(Default)]
pub struct Names {
    taken: HashSet<String>,
    /// Legal as they are written, and so kept for their owners.
    reserved: HashSet<String>,
    last_number: HashMap<String, usize>,
}

impl Names {
    /// Keeps `a_b` from becoming `a-b`, where something is called that.
    pub fn reserve<'a>(&mut self, written: impl IntoIterator<Item = &'a str>) {
        self.reserved.extend(
            written
                .into_iter()
                .filter(|name| legal(name) == *name)
                .map(str::to_owned),
        );
    }

    /// A legal name that is as close as can be, and that has not been given before.
    pub fn give(&mut self, written: &str) -> String {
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
    let dashed = written.to_ascii_lowercase().replace('*', "-any-");
    let dashed = dashed.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
    let labels: Vec<_> = dashed
        .split('.')
        .map(|it| it.trim_matches('-'))
        .filter(|it| !it.is_empty())
        .collect();
    let mut name = labels.join(".");
    while name != written && name.contains("--") {
        name = name.replace("--", "-");
    }
    if name.is_empty() {
        "unnamed".to_owned()
    } else {
        cut(&name, MAX_LENGTH).to_owned()
    }
}

fn cut(name: &str, length: usize) -> &str {
    name[..name.len().min(length)].trim_end_matches(['-', '.'])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn names_are_legal_and_distinct_and_a_legal_one_is_kept(
            written in prop::collection::vec("[aA2._*é -]{0,4}|a{60,70}[-._]?a?|\\PC{0,80}", 1..24),
        ) {
            static PATTERN: std::sync::LazyLock<regex::Regex> =
                std::sync::LazyLock::new(|| regex::Regex::new(penstock_crds::NAME_PATTERN).unwrap());
            let is_legal = |name: &str| PATTERN.is_match(name) && name.len() <= MAX_LENGTH;
            let (mut names, mut given, mut seen) = (Names::default(), HashSet::new(), HashSet::new());
            names.reserve(written.iter().map(String::as_str));
            for written in &written {
                let name = names.give(written);
                prop_assert!(is_legal(&name), "{name}");
                if is_legal(written) && seen.insert(written) {
                    prop_assert_eq!(&name, written);
                }
                prop_assert!(given.insert(name));
            }
        }
    }
}
