//! Cutting a stream into events.

use penstock_protocol::{Framer, Framing, MAX_FRAME};
use proptest::prelude::*;

/// The data of each event, and all the frames joined together.
/// Returns the data of each event, and the bytes of all frames joined together.
fn frame<'a>(
    framing: Framing,
    reads: impl IntoIterator<Item = &'a [u8]>,
) -> (Vec<String>, Vec<u8>) {
    let mut framer = Framer::new(framing);
    let mut frames = Vec::new();
    for read in reads {
        framer.push(read);
        frames.extend(std::iter::from_fn(|| framer.pop().unwrap()));
    }
    frames.extend(framer.finish());
    let data = frames
        .iter()
        .map(|frame| String::from_utf8(frame.data().into_owned()).unwrap());
    (
        data.filter(|data| !data.is_empty()).collect(),
        frames
            .iter()
            .flat_map(|frame| frame.bytes.to_vec())
            .collect(),
    )
}

#[test]
fn events_survive_a_cut_at_every_byte() {
    for ending in ["\n", "\r\n", "\r"] {
        let stream = "\u{FEFF}data: né 🌊\n\n: keep-alive\n\n\
                      event: x\ndata:tight\n\ndata: one\ndata: two\n\n"
            .replace('\n', ending);
        let stream = stream.as_bytes();
        let cuts = (0..=stream.len()).map(|at| vec![&stream[..at], &stream[at..]]);
        for reads in cuts.chain([stream.chunks(1).collect()]) {
            let (data, joined) = frame(Framing::Sse, reads);
            assert_eq!(data, ["né 🌊", "tight", "one\ntwo"]);
            assert_eq!(joined, stream);
        }
    }
}

#[test]
fn an_endless_event_is_refused() {
    let mut framer = Framer::new(Framing::Sse);
    let refused = (0..=MAX_FRAME >> 20).any(|_| {
        framer.push(&[b'x'; 1 << 20]);
        framer.pop().is_err()
    });
    assert!(refused);
}

proptest! {
    #[test]
    fn where_the_reads_end_changes_nothing(
        stream in "(data:|data: |a|:|\r|\n|\r\n){0,24}",
        size in 1..8usize,
        lines: bool,
    ) {
        let framing = if lines { Framing::Lines } else { Framing::Sse };
        let cut = frame(framing, stream.as_bytes().chunks(size));
        prop_assert_eq!(&cut.1, stream.as_bytes());
        prop_assert_eq!(cut, frame(framing, [stream.as_bytes()]));
    }
}
