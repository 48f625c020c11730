//! Reads the parts of a bill that a reply states outside the totals of its `usage`.

use memchr::memmem;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::Usage;
use crate::json::Object;

/// Returns what Anthropic used to compact a conversation, if this usage lists its iterations. The
/// totals beside that list leave those tokens out.
pub(crate) fn compaction(usage: &Object<'_>) -> Option<Usage> {
    let mut total = Usage::default();
    for iteration in objects(usage, "iterations")? {
        if iteration.get("type") == Some("compaction") {
            let mut used = Usage::default();
            used.read_anthropic(iteration.counts());
            used.compaction_input = used.prompt();
            total = total.plus(used);
        }
    }
    Some(total)
}

/// Counts the searches in a response's output. OpenAI bills each, but not the opening of a page.
pub(crate) fn count_searches(response: &Object<'_>, usage: &mut Usage) {
    let output = response.raw("output").unwrap_or_default();
    if memmem::find(output.as_bytes(), b"_search_call\"").is_none() {
        return;
    }
    for item in objects(response, "output").into_iter().flatten() {
        let action = item.object("action").and_then(|action| action.get("type"));
        match (item.get("type"), action) {
            (Some("web_search_call"), None | Some("search")) => usage.details.web_searches += 1,
            (Some("file_search_call"), _) => usage.details.file_searches += 1,
            _ => {}
        }
    }
}

/// Counts the images in a reply of an API for images.
pub(crate) fn count_images(reply: &Object<'_>, usage: &mut Option<Usage>) {
    if let Some(images) = reply.get::<Vec<IgnoredAny>>("data") {
        usage.get_or_insert_default().details.images = images.len() as u64;
    }
    // Most such replies do not divide their output, and then all of it is the image.
    if let Some(usage) = usage
        && usage.details.image_output == 0
    {
        usage.details.image_output = usage.output;
    }
}

fn objects<'a>(parent: &Object<'a>, name: &str) -> Option<impl Iterator<Item = Object<'a>>> {
    let items: Vec<&RawValue> = parent.get(name)?;
    let scan = |item: &'a RawValue| Object::scan(item.get().as_bytes()).ok();
    Some(items.into_iter().filter_map(scan))
}
