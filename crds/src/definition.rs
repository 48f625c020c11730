//! Turns what kube derives from a kind's Rust type into the definition that is shipped.

use serde_json::{Value, json};

use crate::{Kind, KindClass, Status};

impl Kind {
    /// Returns the CustomResourceDefinition, as it is shipped.
    pub fn definition(self) -> Value {
        let mut definition = json!(self.derived_definition());
        definition["spec"]["names"]["categories"] = json!(["penstock"]);

        let version = &mut definition["spec"]["versions"][0];
        let own_columns = version["additionalPrinterColumns"].as_array();
        let mut columns = own_columns.cloned().unwrap_or_default();
        columns.extend(status_columns());
        version["additionalPrinterColumns"] = columns.into();

        let schema = &mut version["schema"]["openAPIV3Schema"];
        remove_rust_artifacts(schema);
        schema["description"] = schema["properties"]["spec"]["description"].clone();

        let status = &mut schema["properties"]["status"];
        // Without this, kstatus takes a resource that the operator has yet to see for a ready one.
        status["default"] = json!({"observedGeneration": -1});
        if self != Self::Gateway
            && let Some(fields) = status["properties"].as_object_mut()
        {
            fields.retain(|name, _| !Status::GATEWAY_FIELDS.contains(&name.as_str()));
        }

        if self.has_optional_spec()
            && let Some(schema) = schema.as_object_mut()
        {
            schema.remove("required");
        }
        definition
    }

    /// Returns whether a resource of this kind means something with no more than its name.
    fn has_optional_spec(self) -> bool {
        match self.class() {
            KindClass::Gateway | KindClass::Tenancy | KindClass::Key => true,
            KindClass::Routing | KindClass::Release => false,
        }
    }
}

/// Returns the columns that `kubectl get` shows for every kind, after the kind's own.
fn status_columns() -> [Value; 4] {
    let ready_column = |name, field| {
        let path = format!(r#".status.conditions[?(@.type=="Ready")].{field}"#);
        json!({"name": name, "type": "string", "jsonPath": path})
    };
    [
        ready_column("Ready", "status"),
        ready_column("Reason", "reason"),
        json!({"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}),
        ready_column("Message", "message"),
    ]
}

/// Removes what serde's defaults and Rust's types leave in a schema.
fn remove_rust_artifacts(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };
    schema.remove("default");
    // Without `nullable`, the API server drops a null.
    schema.remove("nullable");

    let format = schema.get("format").and_then(Value::as_str);
    if matches!(format, Some("uint32" | "uint8")) {
        schema.insert("format".into(), "int32".into());
    }

    for (keyword, value) in schema {
        match (keyword.as_str(), value) {
            ("enum", Value::Array(choices)) => choices.retain(|choice| !choice.is_null()),
            ("description", Value::String(text)) => *text = text.replace('\n', " "),
            ("properties", Value::Object(properties)) => {
                for property in properties.values_mut() {
                    remove_rust_artifacts(property);
                }
            }
            ("items" | "additionalProperties", value) => remove_rust_artifacts(value),
            _ => {}
        }
    }
}
