//! The form of filters. It is sent with GET, so the URL holds them.

use std::collections::BTreeSet;

use askama::Template;
use askama::filters::HtmlSafe;

use super::page_url::{FILTERS, PageUrl};

#[derive(Template)]
#[template(path = "insight/form.html")]
pub struct FilterForm {
    /// The URL with the parameters that the form has no field for, which it sends along hidden.
    rest: PageUrl,
    fields: Vec<Field>,
}

struct Field {
    name: &'static str,
    label: &'static str,
    kind: &'static str,
    hint: &'static str,
    value: String,
    /// The values to choose from, each with its label. Without any, anything can be typed.
    choices: Vec<(String, String)>,
}

impl HtmlSafe for FilterForm {}

impl FilterForm {
    /// Makes a form with fields for these parameters, filled in from the URL.
    pub fn new(url: &PageUrl, names: &[&'static str]) -> Self {
        let first_page = url.without("cursor");
        let mut form = Self {
            rest: first_page.keeping(&url.path, |name| !names.contains(&name)),
            fields: names
                .iter()
                .map(|name| Field::new(name, url.get(name)))
                .collect(),
        };
        form.offer("failed", [("true", "Only failed")]);
        form.offer("cache", [("hit", "Hit"), ("miss", "Miss")]);
        form
    }

    /// Makes a field a choice among these values.
    pub fn offer_values(&mut self, name: &str, values: &BTreeSet<&str>) {
        self.offer(name, values.iter().map(|value| (*value, *value)));
    }

    fn offer<'a>(&mut self, name: &str, choices: impl IntoIterator<Item = (&'a str, &'a str)>) {
        let Some(field) = self.fields.iter_mut().find(|field| field.name == name) else {
            return;
        };
        for (value, label) in choices {
            field.choices.push((value.into(), label.into()));
        }
        // What the URL has must stay selected, even if it is not on offer.
        let is_offered = field.choices.iter().any(|(value, _)| *value == field.value);
        if !field.value.is_empty() && !is_offered {
            field
                .choices
                .push((field.value.clone(), field.value.clone()));
        }
    }
}

impl Field {
    fn new(name: &'static str, value: &str) -> Self {
        let mut labels = FILTERS.into_iter().chain([("from", "From"), ("to", "To")]);
        let (_, label) = labels
            .find(|(filter, _)| *filter == name)
            .unwrap_or_default();

        // A date picker would drop a time of day, or a mistake that the user should see.
        let is_date =
            value.len() == "2030-01-31".len() && value.parse::<jiff::civil::Date>().is_ok();
        let has_picker = matches!(name, "from" | "to") && (value.is_empty() || is_date);
        Self {
            name,
            label,
            kind: if has_picker { "date" } else { "text" },
            hint: if name == "property" { "name:value" } else { "" },
            value: value.into(),
            choices: Vec::new(),
        }
    }
}
