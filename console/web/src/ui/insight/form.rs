//! The form of filters. It is sent with GET, so the address holds them.

use std::collections::BTreeSet;

use askama::Template;
use askama::filters::HtmlSafe;

use super::address::{Address, FILTERS};

#[derive(Template)]
#[template(path = "insight/form.html")]
pub struct Form {
    /// With what the form has no field for.
    rest: Address,
    fields: Vec<Field>,
}

struct Field {
    name: &'static str,
    label: &'static str,
    kind: &'static str,
    hint: &'static str,
    value: String,
    /// Each a value and its label. Without any, anything can be typed.
    choices: Vec<(String, String)>,
}

impl HtmlSafe for Form {}

impl Form {
    pub fn new(at: &Address, names: &[&'static str]) -> Self {
        let field = |name: &&'static str| {
            let mut labels = FILTERS.into_iter().chain([("from", "From"), ("to", "To")]);
            let (label, value) = (
                labels.find(|(it, _)| it == name).unwrap_or_default().1,
                at.get(name).to_owned(),
            );
            // A field for a date would drop a time, or a mistake.
            let is_date = value.is_empty()
                || (value.len() == 10 && value.parse::<jiff::civil::Date>().is_ok());
            let kind = if is_date && matches!(*name, "from" | "to") {
                "date"
            } else {
                "text"
            };
            let hint = if *name == "property" {
                "name:value"
            } else {
                ""
            };
            Field {
                name,
                label,
                kind,
                hint,
                value,
                choices: Vec::new(),
            }
        };
        let rest = at
            .with("cursor", "")
            .keeping(&at.path, |name| !names.contains(&name));
        let form = Self {
            rest,
            fields: names.iter().map(field).collect(),
        };
        form.offer("failed", [("true", "Only failed")])
            .offer("cache", [("hit", "Hit"), ("miss", "Miss")])
    }

    /// Makes a field a choice among these values.
    pub fn among(self, name: &str, values: &BTreeSet<&str>) -> Self {
        self.offer(name, values.iter().map(|value| (*value, *value)))
    }

    fn offer<'a>(
        mut self,
        name: &str,
        choices: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Self {
        if let Some(field) = self.fields.iter_mut().find(|field| field.name == name) {
            field.choices = choices
                .into_iter()
                .map(|(value, label)| (value.into(), label.into()))
                .collect();
            if !field.value.is_empty()
                && field.choices.iter().all(|(value, _)| *value != field.value)
            {
                field
                    .choices
                    .push((field.value.clone(), field.value.clone()));
            }
        }
        self
    }
}
