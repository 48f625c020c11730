//! Redacts a record before it is stored or exported.

use std::collections::BTreeMap;

use penstock_guard::Redaction;
use penstock_record::{Finding, Record};
use penstock_snapshot::{PiiMode, PiiStage};

use super::{Guards, ScopeAttributes, summarize};
use crate::config::ActiveConfig;

const PROPERTY_PREFIX: &str = "x-penstock-property-";

impl ActiveConfig {
    /// Redacts the record of a call that was made elsewhere, if the policy would redact that of the
    /// same call through this gateway.
    pub fn redact_record(&self, record: &mut Record) {
        let attributes = ScopeAttributes {
            org: &record.org,
            project: &record.project,
            key: Some(&record.key),
            path: &record.detail.path,
            api_path: None,
        };
        if self.guards.pii_mode(attributes, Some(&record.provider)) > PiiMode::Disabled {
            self.guards.redact_record(record);
        }
    }
}

impl Guards {
    /// Redacts everything in a record that a caller or a model wrote.
    pub fn redact_record(&self, record: &mut Record) {
        let tenant = format!("{}/{}", record.org, record.project);
        let mut redaction = self.redactor.for_storage(&tenant);
        redact_labels(&mut redaction, record);
        self.redact_captures(&mut redaction, record);
        if !redaction.found.is_empty() {
            let finding = Finding::new("pii", "redacted_in_storage", summarize(&redaction.found));
            record.detail.findings.push(finding);
        }
    }

    fn redact_captures(&self, redaction: &mut Redaction<'_>, record: &mut Record) {
        let Some(bodies) = &mut record.bodies else {
            return;
        };
        let is_on = |stage| self.pii.stages.contains(&stage);
        if is_on(PiiStage::RequestHeaders) {
            self.redact_headers(redaction, &mut bodies.request_headers);
        }
        if is_on(PiiStage::ResponseHeaders) {
            self.redact_headers(redaction, &mut bodies.response_headers);
        }
        if is_on(PiiStage::RequestBody) {
            bodies.request = redaction.stored(&bodies.request, bodies.truncated);
        }
        if is_on(PiiStage::ResponseBody) {
            // A stream that broke off may end in half a value, like a body that was cut.
            let broke_off = record.detail.streamed && record.detail.outcome != "ok";
            bodies.response = redaction.stored(&bodies.response, bodies.truncated || broke_off);
        }
    }

    fn redact_headers(
        &self,
        redaction: &mut Redaction<'_>,
        headers: &mut BTreeMap<String, String>,
    ) {
        for (name, value) in headers {
            let name = name.trim_start_matches(PROPERTY_PREFIX);
            let mut denylist = self.pii.headers.iter();
            if denylist.any(|denied| denied.trim_start_matches(PROPERTY_PREFIX) == name) {
                *value = redaction.hide("HEADER", value);
            } else if let Some(redacted) = redaction.field(name, value) {
                *value = redacted;
            }
        }
    }
}

fn redact_labels(redaction: &mut Redaction<'_>, record: &mut Record) {
    let detail = &mut record.detail;
    let labels = [
        &mut record.user,
        &mut record.session,
        &mut record.group,
        &mut record.thread,
        &mut record.run,
        &mut detail.session_name,
        &mut detail.parent_checkpoint,
        &mut detail.session_path,
        &mut detail.path,
        &mut detail.error,
    ];
    let comments = detail
        .feedback
        .iter_mut()
        .map(|feedback| &mut feedback.comment);
    for text in labels.into_iter().chain(comments) {
        if let Some(redacted) = redaction.text(text) {
            *text = redacted;
        }
    }
    for (name, value) in &mut record.properties {
        if let Some(redacted) = redaction.field(name, value) {
            *value = redacted;
        }
    }
}
