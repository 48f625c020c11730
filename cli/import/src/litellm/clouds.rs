//! Deployments on Azure, Bedrock and Vertex AI.

use penstock_snapshot::SignIn;
use serde_json::{Value, json};

use super::params::{Access, Params, Upstream};
use super::variables::{DeploymentError, reference};
use crate::Result;
use crate::address::ProviderUrl;
use crate::secrets::Credential;

/// What LiteLLM sends when it is given none.
const AZURE_API_VERSION: &str = "2025-02-01-preview";
const FIXED_KEY: &str =
    "a sign-in reads keys with fixed names; provide its value under the name that is listed below";

pub fn azure<'a>(deployment: &str, params: &Params<'a>) -> Result<Upstream, DeploymentError<'a>> {
    let address = params.required_address("AZURE_API_BASE")?;
    let version_field = params.get("api_version");
    let version = match address.api_version {
        Some(version) => Some(version),
        None => params
            .variables
            .setting_or(&version_field, "AZURE_API_VERSION")?,
    };
    let version = version.as_deref().unwrap_or(AZURE_API_VERSION);
    let is_v1_version = ["v1", "latest", "preview"].contains(&version);
    let (front, rest) = address
        .path
        .rsplit_once("/openai")
        .unwrap_or((&address.path, ""));
    let base = format!("{}{front}/openai", address.origin);

    // Only the v1 API takes the deployment from the body, as a wildcard needs.
    let mut upstream = if is_v1_version || rest == "/v1" || deployment.contains('*') {
        if version_field.is_set() && !is_v1_version {
            version_field.leave_out("has no effect on Azure's v1 API, which this deployment uses");
        }
        Upstream {
            name: "azure".to_owned(),
            spec: json!({"type": "OpenAI", "baseUrl": format!("{base}/v1")}),
            access: Access::Open,
        }
    } else {
        let in_url = rest.strip_prefix("/deployments/").unwrap_or(deployment);
        Upstream {
            name: format!("azure-{deployment}"),
            spec: json!({
                "type": "OpenAI",
                "baseUrl": format!("{base}/deployments/{in_url}"),
                "queryParams": {"api-version": version},
                "responsesApi": false,
            }),
            access: Access::Open,
        }
    };

    let has_key = params.get("api_key").is_set();
    upstream.access = if !has_key && params.get("client_secret").is_set() {
        let keys = [
            ("tenant_id", "AZURE_TENANT_ID"),
            ("client_id", "AZURE_CLIENT_ID"),
            ("client_secret", "AZURE_CLIENT_SECRET"),
        ];
        sign_in("Azure", &keys, params)?
    } else if !has_key
        && let Some(token) = params.variables.credential(&params.get("azure_ad_token"))?
    {
        Access::Key(token)
    } else {
        upstream.spec["auth"] = json!({"header": "api-key"});
        params.key(Some("AZURE_API_KEY"))?
    };
    Ok(upstream)
}

/// Reads a deployment of another maker's model on Azure.
pub fn foundry<'a>(model: &str, params: &Params<'a>) -> Result<Upstream, DeploymentError<'a>> {
    let mut address = params.required_address("AZURE_AI_API_BASE")?;
    let spec = if model.contains("claude") {
        let front = address.path.split("/anthropic").next().unwrap_or_default();
        json!({"type": "Anthropic", "baseUrl": format!("{}{front}/anthropic/v1", address.origin)})
    } else {
        let is_resource = address.host.ends_with(".services.ai.azure.com");
        if is_resource && address.path.is_empty() {
            address.path = "/models".into();
        }
        if address.api_version.is_none() {
            address.api_version = params.variables.setting(&params.get("api_version"))?;
        }
        let auth = (is_resource || address.host.ends_with(".openai.azure.com"))
            .then(|| json!({"header": "api-key"}));
        json!({
            "type": "OpenAI",
            "baseUrl": address.url(),
            "queryParams": address.query(),
            "auth": auth,
            "responsesApi": false,
        })
    };
    Ok(Upstream {
        name: "azure-ai".into(),
        spec,
        access: params.key(Some("AZURE_AI_API_KEY"))?,
    })
}

pub fn bedrock<'a>(params: &Params<'a>) -> Result<Upstream, DeploymentError<'a>> {
    let field = params.get("aws_region_name");
    let region = match params.variables.setting_or(&field, "AWS_REGION_NAME")? {
        None => params.variables.setting_or(&field, "AWS_REGION")?,
        region => region,
    };
    let region = region.ok_or(DeploymentError::LeftOut(
        field,
        "is not set, and nor is AWS_REGION_NAME; add it",
    ))?;
    let field = params.get("aws_bedrock_runtime_endpoint").or(params.base());
    let address = params
        .variables
        .setting(&field)?
        .map(|text| ProviderUrl::parse(&text))
        .transpose();
    let url = address
        .map_err(|why| DeploymentError::LeftOut(field, why))?
        .map(|address| address.url());

    let keys = [
        ("aws_access_key_id", "AWS_ACCESS_KEY_ID"),
        ("aws_secret_access_key", "AWS_SECRET_ACCESS_KEY"),
        ("aws_session_token", "AWS_SESSION_TOKEN"),
    ];
    let access = match params.key(None)? {
        Access::Open => sign_in(
            "AWS",
            &keys[..if params.get(keys[2].0).is_set() { 3 } else { 2 }],
            params,
        )?,
        key => key,
    };
    let spec = json!({"type": "Bedrock", "region": region, "baseUrl": url});
    Ok(Upstream {
        name: format!("bedrock-{region}"),
        spec,
        access,
    })
}

pub fn vertex<'a>(model: &str, params: &Params<'a>) -> Result<Upstream, DeploymentError<'a>> {
    let (name, provider_type) = match model {
        _ if model.starts_with("claude") => ("vertex-claude", "Anthropic"),
        _ if model.starts_with("gemini") || model.contains("embedding") || model == "*" => {
            ("vertex", "Gemini")
        }
        _ => {
            return Err(DeploymentError::LeftOut(
                params.get("model"),
                "is neither Gemini nor Claude, which Vertex AI is used for",
            ));
        }
    };
    let field = params
        .get("vertex_project")
        .or(params.get("vertex_ai_project"));
    let project = params.variables.setting_or(&field, "VERTEXAI_PROJECT")?;
    let project = project.ok_or(DeploymentError::LeftOut(
        field,
        "is not set, and nor is VERTEXAI_PROJECT; add it",
    ))?;
    let field = params
        .get("vertex_location")
        .or(params.get("vertex_ai_location"));
    let region = params
        .variables
        .setting_or(&field, "VERTEXAI_LOCATION")?
        .unwrap_or("us-central1".into());
    let url = params
        .address("VERTEXAI_API_BASE", true)?
        .map(|address| address.url());

    let field = params.get("vertex_credentials");
    let key = SignIn::GOOGLE_KEY;
    let text = if field.is_mapping() {
        Some(field.whole().to_string())
    } else {
        field.text()?
    };
    let credential = match text {
        Some(text) if serde_json::from_str::<Value>(&text).is_ok_and(|file| file.is_object()) => {
            Credential::Written(text)
        }
        text => {
            let variable = text.as_deref().and_then(reference);
            if variable != Some(key) {
                field.note_difference(
                    "the Provider reads the key file's JSON from GOOGLE_CREDENTIALS; or use \
                     workloadIdentity",
                );
            }
            // Distinct files must not come to share one Secret.
            Credential::Variable(variable.or(text.as_deref()).unwrap_or(key).to_owned())
        }
    };
    Ok(Upstream {
        name: name.into(),
        spec: json!({"type": provider_type, "gcpProject": project, "region": region, "baseUrl": url}),
        access: Access::SignIn("Google", vec![(key, credential)]),
    })
}

/// `keys` pairs each parameter with the key of the Secret that takes its place.
fn sign_in(
    cloud: &'static str,
    keys: &[(&str, &'static str)],
    params: &Params<'_>,
) -> Result<Access> {
    let mut found = Vec::new();
    for (name, key) in keys {
        let field = params.get(name);
        let credential = params
            .variables
            .credential(&field)?
            .map_or_else(|| params.variables.named(key, &field), Ok)?;
        if matches!(&credential, Credential::Variable(variable) if variable != key) {
            field.note_difference(FIXED_KEY);
        }
        found.push((*key, credential));
    }
    Ok(Access::SignIn(cloud, found))
}
