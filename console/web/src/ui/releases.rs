//! Releases: the gate, a canary's progress, the timeline and its diffs.

use askama::Template;
use axum::response::IntoResponse;
use penstock_manage::Capability;
use penstock_manage::diff::Change;
use penstock_manage::releases::{self, NewRelease, Releases};
use penstock_snapshot::{Counts, Tally};
use serde_json::json;

use super::form::Form;
use super::{Frame, Page, Pages, render};
use crate::api::releases::Sides;
use crate::changes::Done;
use crate::failure::Failure;
use crate::input::Query;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
        .get("/ui/releases", async |frame| {
            show(frame, Form::default()).await
        })
        .post("/ui/releases", create)
        .post("/ui/releases/rollback", roll_back)
        .get("/ui/releases/diff", diff)
}

#[derive(Template)]
#[template(path = "releases.html")]
struct Timeline {
    frame: Frame,
    form: Form,
    releases: Releases,
    /// What is written and not served.
    held: Vec<Change>,
    tally: Option<Tally>,
    is_writable: bool,
}

#[derive(Template)]
#[template(path = "diff.html")]
struct Diff {
    frame: Frame,
    sides: Sides,
    changes: Vec<Change>,
}

fn short(digest: &str) -> &str {
    let digits = digest.trim_start_matches("sha256:");
    digits.get(..12).unwrap_or(digits)
}

fn sides(tally: &Tally) -> [(&'static str, Counts); 2] {
    [("New", tally.canary), ("Old", tally.stable)]
}

fn failed_share(counts: &Counts) -> String {
    format!(
        "{:.1}%",
        100.0 * counts.errors as f64 / counts.requests.max(1) as f64
    )
}

async fn show(mut frame: Frame, form: Form) -> Page {
    frame.identity.require(Capability::Inspect)?;
    let (inventory, actor) = (frame.inventory().await?, &frame.identity.actor);
    let (releases, tally) = (
        releases::list(&inventory, actor)?,
        frame.identity.console.proxy.tally(),
    );
    let held =
        releases::compare(&inventory, actor, Some("served"), Some("written")).unwrap_or_default();
    Ok((
        frame.status(),
        render(Timeline {
            frame,
            form,
            releases,
            held,
            tally,
            is_writable: inventory.is_writable,
        })?,
    )
        .into_response())
}

async fn create(frame: Frame, form: Form) -> Page {
    frame.identity.require(Capability::Configure)?;
    // The button for the held changes carries their digest, so that only what was shown is released.
    let digest = form.given("digest");
    let percent = form
        .given("percent")
        .map(|text| text.parse().map_or(json!(text), |number: u8| json!(number)));
    let canary =
        percent.map(|percent| json!([{"percent": percent, "duration": form.given("duration").unwrap_or("5m".into())}]));
    let new = NewRelease {
        state: digest
            .as_ref()
            .map_or(form.given("state"), |_| Some("Published".into())),
        digest,
        description: form.given("description"),
        change_ref: form.given("change_ref"),
        canary: canary.map(|steps| [("steps".to_owned(), steps)].into_iter().collect()),
    };
    match frame
        .identity
        .change(|inventory, actor| releases::create(inventory, actor, &new))
        .await
    {
        Ok(done) => report(frame, &done, "released").await,
        Err(failure) => show(frame.failed(failure), form).await,
    }
}

async fn roll_back(frame: Frame, form: Form) -> Page {
    frame.identity.require(Capability::Configure)?;
    match frame
        .identity
        .change(|inventory, actor| releases::rollback(inventory, actor, Some(form.get("to")), None))
        .await
    {
        Ok(done) => report(frame, &done, "rolled-back").await,
        Err(failure) => show(frame.failed(failure), Form::default()).await,
    }
}

/// A Release can be made and still not be served, as when a credential that it needs is gone.
async fn report(frame: Frame, done: &Done<()>, notice: &str) -> Page {
    let all = releases::list(done.inventory()?, &frame.identity.actor)?.items;
    match all
        .into_iter()
        .find(|it| it.name == done.plan.target && it.standing.stalled)
    {
        Some(it) => {
            let why = format!(
                "the Release {} cannot be served: {}",
                it.name, it.standing.message
            );
            show(
                frame.failed(Failure::new(409, "conflict", why)),
                Form::default(),
            )
            .await
        }
        None => frame.done("/ui/releases", notice),
    }
}

async fn diff(frame: Frame, Query(sides): Query<Sides>) -> Page {
    frame.identity.require(Capability::Configure)?;
    let inventory = frame.identity.inventory().await?;
    let changes = releases::compare(
        &inventory,
        &frame.identity.actor,
        sides.from.as_deref(),
        sides.to.as_deref(),
    )?;
    render(Diff {
        frame,
        sides,
        changes,
    })
}
