//! Estimates of a request's tokens, above all of the files in it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use penstock_translate::count;
use proptest::prelude::*;
use serde_json::{Value, json};

const MEGABYTE: usize = 1_000_000;

/// Returns a file of a megabyte that starts with these bytes, in base64.
fn file(start: &[u8]) -> String {
    let noise = (0..).map(|index: usize| (index * 251 % 256) as u8);
    let bytes: Vec<_> = start.iter().copied().chain(noise).take(MEGABYTE).collect();
    BASE64_STANDARD.encode(bytes)
}

fn wav(bytes_per_second: u32) -> String {
    let header = b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0\x01\0\x01\0\x80\x3e\0\0";
    file(&[&header[..], &bytes_per_second.to_le_bytes()].concat())
}

/// Returns every way in which one of the formats carries a file.
fn messages_with(base64: &str) -> Vec<Value> {
    let url = format!("data:application/octet-stream;base64,{base64}");
    let parts = [
        json!({"type": "image_url", "image_url": {"url": url}}),
        json!({"type": "video_url", "video_url": {"url": url}}),
        json!({"type": "input_image", "image_url": url}),
        json!({"type": "file", "file": {"file_data": url}}),
        json!({"type": "input_audio", "input_audio": {"data": base64, "format": "wav"}}),
        json!({"type": "document", "source": {"type": "base64", "data": base64}}),
    ];
    let in_message = |part| json!({"role": "user", "content": [part]});
    let mut messages: Vec<_> = parts.into_iter().map(in_message).collect();
    messages.push(json!({"role": "user", "images": [base64]}));
    messages
}

#[test]
fn a_file_is_estimated_as_what_it_is_in_every_format() {
    let text = BASE64_STANDARD.encode("word ".repeat(MEGABYTE / 5));
    for (kind, base64, tokens) in [
        ("PNG", file(b"\x89PNG\r\n"), 1600),
        ("JPEG", file(b"\xFF\xD8\xFF\xE0"), 1600),
        ("WebP", file(b"RIFF\0\0\0\0WEBP"), 1600),
        ("PDF", file(b"%PDF /Pages /Page /Page /Page "), 3 * 1600),
        ("WAV of 32 s", wav(32_000), 32 * 32),
        ("WAV without a rate", wav(0), 126 * 32),
        ("WAV with an absurd rate", wav(u32::MAX), 6 * 32),
        ("MP3", file(b"ID3\x04"), 251 * 32),
        ("MP4", file(b"\0\0\0\x20ftypisom"), 17 * 300),
        ("text", text, 250_000),
        ("office document", file(b"PK\x03\x04"), 11 * 1600),
    ] {
        for message in messages_with(&base64) {
            let body = json!({"model": "m", "messages": [message]}).to_string();
            let with_escaped_slashes = body.replace('/', "\\/");
            for (method, estimate) in [
                ("parsed", count::estimate(body.as_bytes())),
                ("scanned", count::estimate_by_size(body.as_bytes())),
                (
                    "escaped",
                    count::estimate_by_size(with_escaped_slashes.as_bytes()),
                ),
            ] {
                // An escape makes a file look a little longer.
                let most = tokens + tokens / 20 + 60;
                assert!(
                    (tokens..=most).contains(&estimate),
                    "{kind}, {method}: {estimate} in {body:.120}"
                );
            }
        }
    }
}

#[test]
fn base64_in_a_prompts_text_is_text() {
    let image = format!("data:image/png;base64,{}", file(b"\x89PNG\r\n"));
    for body in [
        json!({"messages": [{"role": "user", "content": image}]}),
        json!({"messages": [{"role": "user", "content": format!("\"url\":\"{image}")}]}),
        json!({"input": [image]}),
        json!({"source": {"type": "text", "data": format!("{image} and then prose")}}),
    ] {
        let body = body.to_string();
        let as_text = body.len().div_ceil(4) as u64;
        assert_eq!(count::estimate_by_size(body.as_bytes()), as_text);
    }
}

#[test]
fn each_of_several_files_counts() {
    let image = file(b"\x89PNG\r\n");
    let body = json!({"messages": [{"role": "user", "images": [image, image, image]}]});
    let estimate = count::estimate_by_size(body.to_string().as_bytes());
    assert!((4800..4820).contains(&estimate), "{estimate}");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn any_bytes_have_an_estimate(
        pieces in prop::collection::vec(
            ("\"|\"data\":|\"images\":\\[|,|\\\\|data:;base64,|JVBERi0x|UklGR|é| ", 0..3000usize),
            0..12,
        ),
    ) {
        let mut body = String::new();
        for (piece, run) in pieces {
            body += &piece;
            body += &"A".repeat(run);
        }
        let estimate = count::estimate_by_size(body.as_bytes());
        prop_assert_eq!(estimate == 0, body.is_empty());
    }
}
