//! Scores that callers give to requests.

use axum::Json;
use penstock_record::{Feedback, Source};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::reporting::{amend, new_record, redacted};
use crate::access::Reporter;
use crate::failure::{ApiResult, Failure};
use crate::input::{self, Body, Id};

const MAX_SCORES: usize = 16;
const MAX_COMMENT_CHARACTERS: usize = 4096;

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
#[utoipa::path(
    post,
    path = "/api/traces/{id}/feedback",
    params(("id" = String, Path)),
    request_body = Score,
    responses((status = OK, body = Scores)),
)]
pub(super) async fn give_feedback(
    reporter: Reporter,
    Id(id): Id,
    Body(given): Body<Score>,
) -> ApiResult<Scores> {
    let feedback = given.into_feedback()?;

    // The guards redact whole records, so the comment passes through them inside one.
    let mut carrier = new_record(&reporter, Source::Ingest, 0, None);
    carrier.detail.feedback.push(feedback);
    let feedback = redacted(&reporter, carrier).detail.feedback.remove(0);

    let amended = amend(&reporter, &id, |record| {
        let scores = &mut record.detail.feedback;
        scores.retain(|earlier| earlier.name != feedback.name);
        if scores.len() < MAX_SCORES {
            scores.push(feedback.clone());
        }
    });
    let amended = amended.await?.ok_or_else(|| Failure::missing("trace"))?;

    let scores = amended.detail.feedback;
    if !scores.iter().any(|stored| stored.name == feedback.name) {
        let why = format!("is one too many; a request has at most {MAX_SCORES} scores");
        return Err(Failure::invalid("name", why));
    }
    Ok(Json(Scores { feedback: scores }))
}

impl Score {
    fn into_feedback(self) -> Result<Feedback, Failure> {
        let feedback = Feedback {
            name: self.name.unwrap_or("quality".into()),
            score: self.score,
            comment: self.comment.unwrap_or_default(),
        };
        input::check_length("name", &feedback.name)?;
        if !(0.0..=1.0).contains(&feedback.score) {
            return Err(Failure::invalid("score", "must be from 0 to 1"));
        }
        if feedback.comment.chars().count() > MAX_COMMENT_CHARACTERS {
            let why = format!("is longer than {MAX_COMMENT_CHARACTERS} characters");
            return Err(Failure::invalid("comment", why));
        }
        Ok(feedback)
    }
}
