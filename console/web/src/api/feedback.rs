use axum::Json;
use penstock_ledger::{Feedback, Source};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ingest::{amend, record, redacted};
use crate::access::Reporter;
use crate::failure::{Answer, Failure};
use crate::input::{self, Body, Id};

const MAX_SCORES: usize = 16;
const MAX_COMMENT: usize = 4096;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Score {
    #[schema(minimum = 0, maximum = 1)]
    score: f64,
    /// What is being judged. A second score of one name replaces the first. Default: `quality`.
    #[schema(max_length = 256)]
    name: Option<String>,
    #[schema(max_length = 4096)]
    comment: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Scores {
    feedback: Vec<Feedback>,
}

/// Scores a request.
#[utoipa::path(post, path = "/api/traces/{id}/feedback", params(("id" = String, Path)), request_body = Score, responses((status = OK, body = Scores)))]
pub(super) async fn give_feedback(
    reporter: Reporter,
    Id(id): Id,
    Body(given): Body<Score>,
) -> Answer<Scores> {
    let new = Feedback {
        name: given.name.unwrap_or("quality".into()),
        score: given.score,
        comment: given.comment.unwrap_or_default(),
    };
    input::short("name", &new.name)?;
    if !(0.0..=1.0).contains(&new.score) {
        return Err(Failure::invalid("score", "must be from 0 to 1"));
    } else if new.comment.chars().count() > MAX_COMMENT {
        return Err(Failure::invalid(
            "comment",
            "is longer than 4096 characters",
        ));
    }
    let mut told = record(&reporter, Source::Ingest, 0, None);
    told.detail.feedback.push(new);
    let new = redacted(&reporter, told).detail.feedback.remove(0);
    let record = amend(&reporter, &id, |record| {
        let all = &mut record.detail.feedback;
        all.retain(|old| old.name != new.name);
        all.extend((all.len() < MAX_SCORES).then(|| new.clone()));
    });
    let feedback = record
        .await?
        .ok_or_else(|| Failure::missing("trace"))?
        .detail
        .feedback;
    match feedback.iter().any(|it| it.name == new.name) {
        true => Ok(Json(Scores { feedback })),
        false => Err(Failure::invalid(
            "name",
            "is one too many; a request has at most 16 scores",
        )),
    }
}
