//! What a request lets the model call, and the shape that it asks for.

use serde_json::{Value, json};

use crate::conversation::Part;
use crate::fields::{Fields, Unfit, object};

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
pub(crate) enum Choice {
    Auto,
    None,
    Required,
    Tool(String),
}

#[derive(Debug)]
pub(crate) enum Output {
    Json,
    Schema {
        name: String,
        description: Option<String>,
        schema: Value,
        strict: Option<bool>,
    },
}

impl Tool {
    /// A function as either of OpenAI's APIs declares it.
    pub fn function(mut fields: Fields, schema: &str) -> Result<Self, Unfit> {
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
            strict: fields.take("strict").is_some_and(|strict| strict == true),
            cache: fields.take("cache_control"),
            ..Self::default()
        })
    }

    /// Its name, description and schema under these keys, in that order.
    pub fn declare(
        self,
        schema: &str,
        more: impl IntoIterator<Item = (&'static str, Value)>,
    ) -> Value {
        let mut declared = object([
            ("name", self.name.into()),
            ("description", self.description.into()),
            (schema, self.schema),
        ]);
        more.into_iter()
            .filter(|(_, value)| !value.is_null())
            .for_each(|(name, value)| declared[name] = value);
        declared
    }
}

impl Choice {
    pub fn named(word: &str) -> Result<Self, Unfit> {
        match word {
            "auto" => Ok(Self::Auto),
            "none" => Ok(Self::None),
            "required" | "any" => Ok(Self::Required),
            other => Err(Unfit::feature(format_args!("the tool_choice `{other}`"))),
        }
    }

    /// OpenAI's word for it, or else the tool.
    pub fn word(self) -> Result<&'static str, String> {
        match self {
            Self::Auto => Ok("auto"),
            Self::None => Ok("none"),
            Self::Required => Ok("required"),
            Self::Tool(name) => Err(name),
        }
    }
}

impl Output {
    /// Reads a format whose `type` has been taken. `details` has the schema.
    pub fn read(type_: Option<&str>, mut details: Fields) -> Result<Option<Self>, Unfit> {
        Ok(match type_ {
            None | Some("text") => None,
            Some("json_object") => Some(Self::Json),
            Some("json_schema") => Some(Self::Schema {
                name: details.text("name")?.unwrap_or("answer".into()),
                description: details.text("description")?,
                schema: details
                    .take("schema")
                    .ok_or_else(|| Unfit::malformed("schema", "a JSON schema"))?,
                strict: details.take("strict").and_then(|strict| strict.as_bool()),
            }),
            Some(other) => return Err(Unfit::feature(format_args!("the output format `{other}`"))),
        })
    }

    /// OpenAI's `type` for it, and its details.
    pub fn for_openai(self) -> (&'static str, Value) {
        let Self::Schema {
            name,
            description,
            schema,
            strict,
        } = self
        else {
            return ("json_object", Value::Null);
        };
        let details = [
            ("name", name.into()),
            ("description", description.into()),
            ("schema", schema),
            ("strict", strict.into()),
        ];
        ("json_schema", object(details))
    }

    /// The name and the schema. A format that has no mode for just any JSON is asked for it in words.
    pub fn schema_or_instruction(self, system: &mut Vec<Part>) -> Option<(String, Value)> {
        let Self::Schema { name, schema, .. } = self else {
            system.push(Part::text(
                "Answer with one JSON object and nothing else, without a code fence.",
            ));
            return None;
        };
        Some((name, schema))
    }
}
