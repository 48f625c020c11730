//! The list of kinds, and what their definitions have in common.

use std::fmt;

use kube::CustomResourceExt;
use kube::core::ApiResource;
use serde_json::{Value, json};

use crate::{Function, Gateway, GatewayKey, Project, Provider, Release, Route, Status};

/// The `apiVersion` of every kind.
pub const API_VERSION: &str = "penstock.dev/v1alpha1";
/// The Gateway of a resource that has no `gatewayRef`.
pub const DEFAULT_GATEWAY: &str = "penstock";

/// One of Penstock's kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Gateway,
    Provider,
    Route,
    Function,
    Project,
    GatewayKey,
    Release,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Gateway,
        Self::Provider,
        Self::Route,
        Self::Function,
        Self::Project,
        Self::GatewayKey,
        Self::Release,
    ];

    /// The kind with this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gateway => "Gateway",
            Self::Provider => "Provider",
            Self::Route => "Route",
            Self::Function => "Function",
            Self::Project => "Project",
            Self::GatewayKey => "GatewayKey",
            Self::Release => "Release",
        }
    }

    /// Where the API server keeps this kind.
    pub fn api_resource(self) -> ApiResource {
        match self {
            Self::Gateway => Gateway::api_resource(),
            Self::Provider => Provider::api_resource(),
            Self::Route => Route::api_resource(),
            Self::Function => Function::api_resource(),
            Self::Project => Project::api_resource(),
            Self::GatewayKey => GatewayKey::api_resource(),
            Self::Release => Release::api_resource(),
        }
    }

    /// The CustomResourceDefinition, as it is shipped.
    pub fn definition(self) -> Value {
        let mut crd = json!(match self {
            Self::Gateway => Gateway::crd(),
            Self::Provider => Provider::crd(),
            Self::Route => Route::crd(),
            Self::Function => Function::crd(),
            Self::Project => Project::crd(),
            Self::GatewayKey => GatewayKey::crd(),
            Self::Release => Release::crd(),
        });
        crd["spec"]["names"]["categories"] = json!(["penstock"]);

        let version = &mut crd["spec"]["versions"][0];
        let own_columns = version["additionalPrinterColumns"]
            .as_array()
            .cloned()
            .unwrap_or_default();
        version["additionalPrinterColumns"] =
            own_columns.into_iter().chain(status_columns()).collect();

        let schema = &mut version["schema"]["openAPIV3Schema"];
        tidy(schema);
        schema["description"] = schema["properties"]["spec"]["description"].clone();
        // Without this, kstatus takes a resource that the operator has not seen yet for a ready one.
        schema["properties"]["status"]["default"] = json!({"observedGeneration": -1});
        if self != Self::Gateway
            && let Some(fields) = schema["properties"]["status"]["properties"].as_object_mut()
        {
            fields.retain(|name, _| !Status::GATEWAY_FIELDS.contains(&name.as_str()));
        }
        if let (Self::Gateway | Self::Project | Self::GatewayKey, Some(schema)) =
            (self, schema.as_object_mut())
        {
            schema.remove("required");
        }
        crd
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

fn status_columns() -> [Value; 4] {
    let ready = |name, field| json!({"name": name, "type": "string", "jsonPath": format!(r#".status.conditions[?(@.type=="Ready")].{field}"#)});
    let age = json!({"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"});
    [
        ready("Ready", "status"),
        ready("Reason", "reason"),
        age,
        ready("Message", "message"),
    ]
}

/// Removes what serde's defaults and Rust's types leave in a schema. Without `nullable`, the API server drops a null.
fn tidy(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };
    schema.remove("default");
    schema.remove("nullable");
    if schema
        .get("format")
        .is_some_and(|format| format == "uint32" || format == "uint8")
    {
        schema.insert("format".into(), "int32".into());
    }
    for (keyword, value) in schema {
        match (keyword.as_str(), value) {
            ("enum", Value::Array(choices)) => choices.retain(|choice| !choice.is_null()),
            ("description", Value::String(text)) => *text = text.replace('\n', " "),
            ("properties", Value::Object(properties)) => properties.values_mut().for_each(tidy),
            ("items" | "additionalProperties", value) => tidy(value),
            _ => {}
        }
    }
}
