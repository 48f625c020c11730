//! Finds the nearest earlier question among those that were asked in the same context.
//!
//! It compares the question with every one of them. There are few enough for that, and unlike a
//! graph, a scan always finds the nearest.

use std::collections::VecDeque;

use crate::redis_store::{PublishedVector, StreamId};
use crate::{Fingerprint, Wording, now_in_seconds};

/// Beyond this many, the oldest are forgotten.
pub(crate) const MAX_VECTORS: usize = 10_000;
const MAX_DIMENSIONS: usize = 8192;
/// A shorter vector has no direction to speak of.
const MIN_LENGTH: f64 = 1e-4;

/// A question's meaning, and all else about its request.
#[derive(Clone, Debug)]
pub struct SemanticKey {
    /// A hash of everything that must match exactly, the tenant included.
    pub context: Fingerprint,
    pub wording: Wording,
    pub embedding: Vec<f32>,
}

#[derive(Default)]
pub(crate) struct VectorIndex {
    /// The oldest comes first.
    questions: VecDeque<IndexedQuestion>,
    /// The last vector that was read from Redis.
    pub last_published: StreamId,
}

pub(crate) struct Nearest {
    pub reply_key: Fingerprint,
    pub similarity: f32,
}

struct IndexedQuestion {
    context: Fingerprint,
    wording: Wording,
    reply_key: Fingerprint,
    expires: u64,
    direction: Direction,
}

/// An embedding that is scaled to the length [`i16::MAX`] and rounded.
///
/// That halves its memory, and moves a similarity by about 0.00001. The dot product of two such
/// vectors fits in an `i32`, which the compiler turns into SIMD instructions.
struct Direction {
    components: Box<[i16]>,
    /// The length after rounding.
    length: f64,
}

impl SemanticKey {
    /// Writes the form in which Redis passes a vector from proxy to proxy.
    pub(crate) fn to_bytes(&self, reply_key: &Fingerprint, expires: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.extend(self.context);
        bytes.extend(self.wording.in_any_order);
        bytes.extend(self.wording.in_own_order);
        bytes.extend(reply_key);
        bytes.extend(expires.to_le_bytes());
        for component in &self.embedding {
            bytes.extend(component.to_le_bytes());
        }
        bytes
    }
}

impl IndexedQuestion {
    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (context, rest) = bytes.split_first_chunk()?;
        let (in_any_order, rest) = rest.split_first_chunk()?;
        let (in_own_order, rest) = rest.split_first_chunk()?;
        let (reply_key, rest) = rest.split_first_chunk()?;
        let (expires, rest) = rest.split_first_chunk()?;
        let (components, _) = rest.as_chunks();
        let embedding: Vec<_> = components.iter().copied().map(f32::from_le_bytes).collect();
        Some(Self {
            context: *context,
            wording: Wording {
                in_any_order: *in_any_order,
                in_own_order: *in_own_order,
            },
            reply_key: *reply_key,
            expires: u64::from_le_bytes(*expires),
            direction: Direction::of(&embedding)?,
        })
    }
}

impl Direction {
    /// Returns `None` for a vector that cannot be compared, such as one of zeros.
    fn of(embedding: &[f32]) -> Option<Self> {
        let squares = embedding.iter().map(|value| f64::from(*value).powi(2));
        let length = squares.sum::<f64>().sqrt();
        if embedding.len() > MAX_DIMENSIONS || !length.is_finite() || length < MIN_LENGTH {
            return None;
        }
        let scale = f64::from(i16::MAX) / length;
        let components: Box<[i16]> = embedding
            .iter()
            .map(|value| (f64::from(*value) * scale).round() as i16)
            .collect();
        Some(Self {
            length: f64::from(dot_product(&components, &components)).sqrt(),
            components,
        })
    }

    fn cosine_similarity(&self, other: &Self) -> f32 {
        let product = dot_product(&self.components, &other.components);
        (f64::from(product) / (self.length * other.length)) as f32
    }
}

fn dot_product(left: &[i16], right: &[i16]) -> i32 {
    let pairs = left.iter().zip(right);
    pairs.map(|(a, b)| i32::from(*a) * i32::from(*b)).sum()
}

impl VectorIndex {
    /// Adds what [`SemanticKey::to_bytes`] wrote, unless it has expired or cannot be compared.
    pub fn add(&mut self, bytes: &[u8]) {
        let Some(question) = IndexedQuestion::from_bytes(bytes) else {
            return;
        };
        if question.expires <= now_in_seconds() {
            return;
        }
        if self.questions.len() == MAX_VECTORS {
            self.questions.pop_front();
        }
        self.questions.push_back(question);
    }

    /// Adds these vectors. Two requests may have fetched the same ones.
    pub fn catch_up(&mut self, published: Vec<PublishedVector>) {
        for vector in published {
            if vector.id <= self.last_published {
                continue;
            }
            self.last_published = vector.id;
            if let Some(bytes) = vector.bytes {
                self.add(&bytes);
            }
        }
    }

    /// Of questions that are equally near, this returns the newest.
    pub fn nearest(&self, key: &SemanticKey) -> Option<Nearest> {
        let direction = Direction::of(&key.embedding)?;
        let now = now_in_seconds();
        let is_candidate = |question: &&IndexedQuestion| {
            question.context == key.context
                && now < question.expires
                && question.direction.components.len() == direction.components.len()
                && !question.wording.is_rearranged(key.wording)
        };
        self.questions
            .iter()
            .filter(is_candidate)
            .map(|question| Nearest {
                reply_key: question.reply_key,
                similarity: question.direction.cosine_similarity(&direction),
            })
            .max_by(|a, b| a.similarity.total_cmp(&b.similarity))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Each number has an embedding of its own.
    fn key(number: usize, context: u8) -> SemanticKey {
        let component = |place: usize| ((number * 8 + place) as f32 * (1.0 + place as f32)).sin();
        SemanticKey {
            context: [context; 32],
            wording: Wording::default(),
            embedding: (0..8).map(component).collect(),
        }
    }

    fn reply_key(number: usize) -> Fingerprint {
        crate::fingerprint(&[&number.to_le_bytes()])
    }

    #[test]
    fn the_oldest_make_room_and_contexts_never_mix() {
        let last = MAX_VECTORS + 100;
        let mut index = VectorIndex::default();
        for number in 0..=last {
            let context = match number {
                ..100 => 0,
                5000 => 2,
                _ => 1,
            };
            index.add(&key(number, context).to_bytes(&reply_key(number), u64::MAX));
        }

        let nearest = |number, context| Some(index.nearest(&key(number, context))?.reply_key);
        assert_eq!(nearest(0, 0), None);
        assert_eq!(nearest(last, 1), Some(reply_key(last)));
        assert_eq!(nearest(last, 2), Some(reply_key(5000)));
        assert_eq!(index.questions.len(), MAX_VECTORS);
    }

    #[test]
    fn a_vector_without_a_direction_or_of_another_size_matches_nothing() {
        let mut index = VectorIndex::default();
        index.add(&key(1, 0).to_bytes(&reply_key(1), u64::MAX));
        for embedding in [vec![0.0; 8], vec![f32::NAN; 8], vec![1.0; 7], Vec::new()] {
            let asked = SemanticKey {
                embedding,
                ..key(1, 0)
            };
            assert!(index.nearest(&asked).is_none(), "{asked:?}");
        }
    }

    fn exact_similarity(left: &[f32], right: &[f32]) -> f64 {
        let dot = |left: &[f32], right: &[f32]| -> f64 {
            let pairs = left.iter().zip(right);
            pairs.map(|(a, b)| f64::from(*a) * f64::from(*b)).sum()
        };
        dot(left, right) / (dot(left, left) * dot(right, right)).sqrt()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn rounding_hardly_moves_a_similarity(
            pairs in prop::collection::vec((-9.0_f32..9.0, -9.0_f32..9.0), 2..=MAX_DIMENSIONS),
        ) {
            let (left, right): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
            let direction = Direction::of(&left).unwrap();
            let similarity = direction.cosine_similarity(&Direction::of(&right).unwrap());

            assert!((f64::from(similarity) - exact_similarity(&left, &right)).abs() < 1e-4);
            assert_eq!(direction.cosine_similarity(&direction), 1.0);
        }
    }
}
