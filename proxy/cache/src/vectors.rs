//! Finds the nearest earlier question among those that were asked in the same circumstances.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use usearch::{Index, IndexOptions, MetricKind, ScalarKind};

use crate::{Id, Wording, now};

/// Beyond this many, the oldest are forgotten.
pub(crate) const MAX_VECTORS: usize = 10_000;
const MAX_DIMENSIONS: usize = 8192;

/// A question's meaning, and all else about its request.
#[derive(Clone, Debug)]
pub struct Likeness {
    pub circumstances: Id,
    pub wording: Wording,
    pub vector: Vec<f32>,
}

#[derive(Default)]
pub(crate) struct Vectors {
    /// By the number of dimensions.
    indexes: HashMap<usize, Index>,
    /// By their keys in the index, which rise.
    members: BTreeMap<u64, Member>,
    /// How many members each set of circumstances has.
    counts: HashMap<Id, usize>,
    /// The place in Redis's stream of the last one from there.
    pub heard: (u64, u64),
}

struct Member {
    circumstances: Id,
    wording: Wording,
    entry: Id,
    expires: u64,
    dimensions: usize,
}

impl Likeness {
    pub(crate) fn to_bytes(&self, entry: &Id, expires: u64) -> Vec<u8> {
        let head = [
            &self.circumstances[..],
            &self.wording.0,
            entry,
            &expires.to_le_bytes(),
        ]
        .concat();
        head.into_iter()
            .chain(self.vector.iter().flat_map(|it| it.to_le_bytes()))
            .collect()
    }
}

impl Vectors {
    /// Takes what [`Likeness::to_bytes`] gave.
    pub fn add(&mut self, bytes: &[u8]) -> Option<()> {
        let (circumstances, rest) = bytes.split_first_chunk()?;
        let (wording, rest) = rest.split_first_chunk()?;
        let (entry, rest) = rest.split_first_chunk()?;
        let (expires, rest) = rest.split_first_chunk()?;
        let vector: Vec<_> = rest
            .as_chunks()
            .0
            .iter()
            .map(|it| f32::from_le_bytes(*it))
            .collect();
        let member = Member {
            circumstances: *circumstances,
            wording: Wording(*wording),
            entry: *entry,
            expires: u64::from_le_bytes(*expires),
            dimensions: vector.len(),
        };
        if member.expires <= now() || !is_usable(&vector) {
            return None;
        }
        let key = self.members.last_key_value().map_or(1, |(key, _)| key + 1);
        while self.members.len() >= MAX_VECTORS {
            self.forget_oldest();
        }
        if let Entry::Vacant(place) = self.indexes.entry(vector.len()) {
            let options = IndexOptions {
                dimensions: vector.len(),
                metric: MetricKind::Cos,
                quantization: ScalarKind::F16,
                ..Default::default()
            };
            place.insert(Index::new(&options).ok()?);
        }
        let index = self.indexes.get(&vector.len())?;
        if index.size() >= index.capacity() {
            index
                .reserve((2 * index.capacity()).clamp(64, MAX_VECTORS))
                .ok()?;
        }
        index.add(key, &vector).ok()?;
        *self.counts.entry(member.circumstances).or_default() += 1;
        self.members.insert(key, member);
        Some(())
    }

    fn forget_oldest(&mut self) {
        let Some((key, member)) = self.members.pop_first() else {
            return;
        };
        if self
            .indexes
            .get(&member.dimensions)
            .is_some_and(|index| index.remove(key).is_ok() && index.size() == 0)
        {
            self.indexes.remove(&member.dimensions);
        }
        let left = self.counts.remove(&member.circumstances).unwrap_or(1) - 1;
        self.counts
            .extend((left > 0).then_some((member.circumstances, left)));
    }

    /// The entry of the nearest question, and its cosine similarity.
    pub fn nearest(
        &self,
        Likeness {
            circumstances,
            wording,
            vector,
        }: &Likeness,
    ) -> Option<(Id, f32)> {
        let index = self
            .indexes
            .get(&vector.len())
            .filter(|_| self.counts.contains_key(circumstances) && is_usable(vector))?;
        let now = now();
        let fits = |key| {
            self.members.get(&key).is_some_and(|it| {
                it.circumstances == *circumstances
                    && now < it.expires
                    && !it.wording.is_rearranged(*wording)
            })
        };
        let found = index.filtered_search(vector, 1, fits).ok()?;
        Some((
            self.members.get(found.keys.first()?)?.entry,
            1.0 - found.distances.first()?,
        ))
    }
}

/// A vector of zeros would be like every other one.
fn is_usable(vector: &[f32]) -> bool {
    vector.len() <= MAX_DIMENSIONS
        && vector.iter().all(|it| it.abs() < 6e4)
        && vector.iter().any(|it| it.abs() > 1e-4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_make_room_and_circumstances_never_mix() {
        let likeness = |at: usize, circumstances: u8| {
            let vector = (0..8)
                .map(|part| ((at * 8 + part) as f32 * (1.0 + part as f32)).sin())
                .collect();
            Likeness {
                circumstances: [circumstances; 32],
                wording: Wording::default(),
                vector,
            }
        };
        let (mut vectors, last) = (Vectors::default(), MAX_VECTORS + 100);
        for at in 0..=last {
            let circumstances = if at < 100 {
                0
            } else {
                1 + u8::from(at == 5000)
            };
            assert!(
                vectors
                    .add(&likeness(at, circumstances).to_bytes(&[(at % 251) as u8; 32], u64::MAX))
                    .is_some()
            );
        }
        let nearest = |at, circumstances| {
            vectors
                .nearest(&likeness(at, circumstances))
                .map(|(entry, _)| usize::from(entry[0]))
        };
        assert_eq!(
            [nearest(0, 0), nearest(last, 1), nearest(last, 2)],
            [None, Some(last % 251), Some(5000 % 251)]
        );
        assert_eq!(vectors.indexes[&8].size(), MAX_VECTORS);
    }
}
