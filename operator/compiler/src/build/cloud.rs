//! What is particular to a Provider on Bedrock, Vertex AI or Azure.

use penstock_crds::{self as crds, ProviderSpec};
use penstock_snapshot::{BaseUrl, Cloud, Invalid, SecretKey, SignIn, Upstream};

use crate::problem::Findings;
use crate::{Secrets, secrets};

/// Returns the address that follows from the region: Vertex AI's with a project, or else Bedrock's.
pub(super) fn address(spec: &ProviderSpec) -> Option<String> {
    let region = spec.region.as_deref();
    if spec.gcp_project.is_none() {
        return region.map(|region| format!("https://bedrock-runtime.{region}.amazonaws.com"));
    }
    Some(match region {
        None | Some("global") => "https://aiplatform.googleapis.com".to_owned(),
        Some(area @ ("us" | "eu")) => format!("https://aiplatform.{area}.rep.googleapis.com"),
        Some(region) => format!("https://{region}-aiplatform.googleapis.com"),
    })
}

/// Adds the project and the region to the path, where Vertex AI expects them.
pub(super) fn in_project(url: BaseUrl, spec: &ProviderSpec) -> Result<BaseUrl, Invalid> {
    let Some(project) = &spec.gcp_project else {
        return Ok(url);
    };
    if url.path().contains("/projects/") {
        return Ok(url);
    }
    let version = if url.path().is_empty() { "/v1" } else { "" };
    let region = spec.region.as_deref().unwrap_or("global");
    url.join(&format!("{version}/projects/{project}/locations/{region}"))
}

pub(super) fn sign_in(
    spec: &ProviderSpec,
    upstream: &Upstream,
    secrets: &dyn Secrets,
    findings: &mut Findings,
) -> Option<SignIn> {
    let written = spec.sign_in.as_ref()?;
    let is_bedrock = spec.type_ == crds::ProviderType::Bedrock;
    if is_bedrock != (written.cloud == crds::Cloud::Aws) {
        findings.invalid(
            "spec.signIn.cloud",
            "AWS goes with type Bedrock, and only with that",
        );
        return None;
    }
    let cloud = match written.cloud {
        crds::Cloud::Aws => Cloud::Aws {
            region: spec.region.clone()?,
        },
        crds::Cloud::Google => Cloud::Google,
        crds::Cloud::Azure => Cloud::Azure,
    };

    let Some(secret_name) = &written.secret_name else {
        // The pod's identity is not one of the namespace's Secrets, so a Provider must not send it
        // just anywhere.
        if !cloud.owns(&upstream.base_url) || spec.ca_ref.is_some() {
            let why = "goes only to that cloud's own AI hosts, over https and without caRef; for \
                       another, use secretName";
            findings.invalid("spec.signIn.workloadIdentity", why);
        }
        return Some(SignIn {
            cloud,
            keys: Vec::new(),
        });
    };

    let (required, optional) = cloud.secret_keys();
    let mut keys = Vec::new();
    for name in required.iter().chain(optional) {
        let key = SecretKey {
            name: secret_name.clone(),
            key: (*name).to_owned(),
        };
        if required.contains(name) && !spec.suspended {
            findings.accept(secrets::credential(secrets, &key, "spec.signIn.secretName"));
        }
        keys.push(key);
    }
    Some(SignIn { cloud, keys })
}
