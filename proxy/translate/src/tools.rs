//! What a request lets the model call, and the shape that it asks for.

use serde_json::{Value, json};

use crate::conversation::Part;
use crate::fields::{Fields, Untranslatable, object};

#[derive(Debug, Default)]
pub(crate) struct Tool {
    pub name: String,
    pub description: Option<String>,
    pub schema: Value,
    pub strict: bool,
    pub cache: Option<Value>,
    /// The Responses API's namespace and the name within it.
    pub namespaced: Option<(String, String)>,
    /// Whether the caller wants plain text, which upstream is the one argument `input`.
    pub freeform: bool,
}

#[derive(Debug, PartialEq)]
pub(crate) enum ToolChoice {
    Auto,
    None,
    Required,
    Tool(String),
}

#[derive(Debug)]
pub(crate) enum OutputFormat {
    Json,
    Schema {
        name: String,
        description: Option<String>,
        schema: Value,
        strict: Option<bool>,
    },
}

impl Tool {
    /// Reads a function as either of OpenAI's APIs declares it.
    pub fn function(mut fields: Fields, schema: &str) -> Result<Self, Untranslatable> {
        let mut schema = fields
            .take(schema)
            .filter(Value::is_object)
            .unwrap_or(json!({}));
        if schema.get("type").is_none() {
            schema["type"] = "object".into();
            schema["properties"] = schema.get("properties").cloned().unwrap_or(json!({}));
        }
        Ok(Self {
            name: fields.required("name")?,
            description: fields.text("description")?.filter(|text| !text.is_empty()),
            schema,
            strict: fields.is_true("strict"),
            cache: fields.take("cache_control"),
            ..Self::default()
        })
    }

    /// Writes the tool's name, its description, its schema under `schema_field`, and then `more`.
    pub fn declare(
        self,
        schema_field: &str,
        more: impl IntoIterator<Item = (&'static str, Value)>,
    ) -> Value {
        let mut declaration = object([
            ("name", self.name.into()),
            ("description", self.description.into()),
            (schema_field, self.schema),
        ]);
        for (name, value) in more {
            if !value.is_null() {
                declaration[name] = value;
            }
        }
        declaration
    }
}

impl ToolChoice {
    pub fn named(word: &str) -> Result<Self, Untranslatable> {
        match word {
            "auto" => Ok(Self::Auto),
            "none" => Ok(Self::None),
            "required" | "any" => Ok(Self::Required),
            other => Err(Untranslatable::feature(format_args!(
                "the tool_choice `{other}`"
            ))),
        }
    }

    /// Writes OpenAI's word for the choice. Its two APIs name a tool differently, which `named`
    /// does.
    pub fn for_openai(self, named: impl FnOnce(String) -> Value) -> Value {
        match self {
            Self::Auto => "auto".into(),
            Self::None => "none".into(),
            Self::Required => "required".into(),
            Self::Tool(name) => named(name),
        }
    }
}

impl OutputFormat {
    /// Reads a format whose `type` has been taken. `details` has the schema.
    pub fn read(kind: Option<&str>, mut details: Fields) -> Result<Option<Self>, Untranslatable> {
        Ok(match kind {
            None | Some("text") => None,
            Some("json_object") => Some(Self::Json),
            Some("json_schema") => Some(Self::Schema {
                name: details.text("name")?.unwrap_or("answer".into()),
                description: details.text("description")?,
                schema: details
                    .take("schema")
                    .ok_or_else(|| Untranslatable::malformed("schema", "a JSON schema"))?,
                strict: details.take("strict").and_then(|strict| strict.as_bool()),
            }),
            Some(other) => {
                return Err(Untranslatable::feature(format_args!(
                    "the output format `{other}`"
                )));
            }
        })
    }

    /// Returns OpenAI's `type` for the format, and its details.
    pub fn for_openai(self) -> (&'static str, Value) {
        match self {
            Self::Json => ("json_object", Value::Null),
            Self::Schema {
                name,
                description,
                schema,
                strict,
            } => {
                let details = object([
                    ("name", name.into()),
                    ("description", description.into()),
                    ("schema", schema),
                    ("strict", strict.into()),
                ]);
                ("json_schema", details)
            }
        }
    }

    pub fn into_schema(self) -> Option<Value> {
        match self {
            Self::Json => None,
            Self::Schema { schema, .. } => Some(schema),
        }
    }

    /// Returns the name and the schema, for a format that has no mode for just any JSON. A request
    /// for that is added to the system text instead.
    pub fn schema_or_instruction(self, system: &mut Vec<Part>) -> Option<(String, Value)> {
        match self {
            Self::Schema { name, schema, .. } => Some((name, schema)),
            Self::Json => {
                let instruction =
                    "Answer with one JSON object and nothing else, without a code fence.";
                system.push(Part::text(instruction));
                None
            }
        }
    }
}
