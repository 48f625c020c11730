//! Releases: the gate, a canary's progress, the timeline and its diffs.

use askama::Template;
use penstock_manage::Capability;
use penstock_manage::diff::Change;
use penstock_manage::releases::{self, NewRelease, Releases};
use penstock_snapshot::{Counts, Tally};
use serde_json::{Map, Value, json};

use super::form::Form;
use super::{Layout, PageResult, PageRoutes, render, render_with_status};
use crate::api::releases::Sides;
use crate::changes::AppliedChange;
use crate::failure::Failure;
use crate::input::Query;

pub(super) fn pages(pages: PageRoutes) -> PageRoutes {
    pages
        .get("/ui/releases", async |layout| {
            show(layout, Form::default()).await
        })
        .post("/ui/releases", create)
        .post("/ui/releases/rollback", roll_back)
        .get("/ui/releases/diff", diff)
}

#[derive(Template)]
#[template(path = "releases.html")]
struct ReleasesPage {
    layout: Layout,
    form: Form,
    releases: Releases,
    /// The changes that are written and not served.
    held: Vec<Change>,
    /// The calls that the running canary has seen, if there is one.
    tally: Option<Tally>,
    is_writable: bool,
}

#[derive(Template)]
#[template(path = "diff.html")]
struct DiffPage {
    layout: Layout,
    sides: Sides,
    changes: Vec<Change>,
}

/// Returns the first digits of a digest.
fn short(digest: &str) -> &str {
    let digits = digest.trim_start_matches("sha256:");
    digits.get(..12).unwrap_or(digits)
}

/// Returns the rows of the canary's table, each with its label.
fn sides(tally: &Tally) -> [(&'static str, Counts); 2] {
    [("New", tally.canary), ("Old", tally.stable)]
}

fn failed_share(counts: &Counts) -> String {
    format!(
        "{:.1}%",
        100.0 * counts.errors as f64 / counts.requests.max(1) as f64
    )
}

async fn show(mut layout: Layout, form: Form) -> PageResult {
    layout.identity.require(Capability::Inspect)?;
    let inventory = layout.inventory().await?;
    let actor = &layout.identity.actor;
    let releases = releases::list(&inventory, actor)?;
    let tally = layout.identity.console.proxy.tally();
    // A caller who may not compare Releases still sees the rest of the page.
    let held =
        releases::compare(&inventory, actor, Some("served"), Some("written")).unwrap_or_default();
    let page = ReleasesPage {
        layout,
        form,
        releases,
        held,
        tally,
        is_writable: inventory.is_writable,
    };
    render_with_status(page.layout.status(), page)
}

async fn create(layout: Layout, form: Form) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    // The button for the held changes carries their digest, so that only what was shown is
    // released.
    let digest = form.given("digest");
    let state = match digest {
        Some(_) => Some("Published".into()),
        None => form.given("state"),
    };
    let new = NewRelease {
        state,
        digest,
        description: form.given("description"),
        change_ref: form.given("change_ref"),
        canary: canary(&form),
    };
    let change = layout
        .identity
        .change(|inventory, actor| releases::create(inventory, actor, &new));
    match change.await {
        Ok(change) => report(layout, &change, "released").await,
        Err(failure) => show(layout.with_failure(failure), form).await,
    }
}

/// Returns a canary of one step, if the form gives a percentage.
fn canary(form: &Form) -> Option<Map<String, Value>> {
    let typed = form.given("percent")?;
    // What is no number is passed on as it is, for validation to refuse.
    let percent = match typed.parse::<u8>() {
        Ok(number) => json!(number),
        Err(_) => json!(typed),
    };
    let duration = form.given("duration").unwrap_or("5m".into());
    let steps = json!([{"percent": percent, "duration": duration}]);
    Some(Map::from_iter([("steps".to_owned(), steps)]))
}

async fn roll_back(layout: Layout, form: Form) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let change = layout.identity.change(|inventory, actor| {
        releases::rollback(inventory, actor, Some(form.get("to")), None)
    });
    match change.await {
        Ok(change) => report(layout, &change, "rolled-back").await,
        Err(failure) => show(layout.with_failure(failure), Form::default()).await,
    }
}

/// Tells how a new Release fared. It can be made and still not be served, as when a credential
/// that it needs is gone.
async fn report(layout: Layout, change: &AppliedChange<()>, notice: &str) -> PageResult {
    let releases = releases::list(change.inventory()?, &layout.identity.actor)?.items;
    let name = &change.plan.target;
    let stalled = releases
        .iter()
        .find(|release| release.name == *name && release.resource_status.stalled);
    let Some(release) = stalled else {
        return layout.redirect_with_notice("/ui/releases", notice);
    };
    let reason = &release.resource_status.message;
    let message = format!("the Release {name} cannot be served: {reason}");
    let failure = Failure::new(409, "conflict", message);
    show(layout.with_failure(failure), Form::default()).await
}

async fn diff(layout: Layout, Query(sides): Query<Sides>) -> PageResult {
    layout.identity.require(Capability::Configure)?;
    let inventory = layout.identity.inventory().await?;
    let changes = releases::compare(
        &inventory,
        &layout.identity.actor,
        sides.from.as_deref(),
        sides.to.as_deref(),
    )?;
    render(DiffPage {
        layout,
        sides,
        changes,
    })
}
