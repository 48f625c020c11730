//! What is particular to a Provider on Bedrock, Vertex AI or Azure.

use penstock_crds::{self as crds, ProviderSpec};
use penstock_snapshot::{BaseUrl, Cloud, Invalid, SecretKey, SignIn, Upstream};

use crate::problem::Findings;
use crate::{Secrets, secrets};

/// Returns the address that follows from the region.
pub(super) fn address(spec: &ProviderSpec) -> Option<String> {
    Some(match (&spec.gcp_project, spec.region.as_deref()) {
        (Some(_), None | Some("global")) => "https://aiplatform.googleapis.com".to_owned(),
        (Some(_), Some(area @ ("us" | "eu"))) => {
            format!("https://aiplatform.{area}.rep.googleapis.com")
        }
        (Some(_), Some(region)) => format!("https://{region}-aiplatform.googleapis.com"),
        (None, region) => format!("https://bedrock-runtime.{}.amazonaws.com", region?),
    })
}

/// Vertex AI has the project and the region in its paths.
pub(super) fn in_project(url: BaseUrl, spec: &ProviderSpec) -> Result<BaseUrl, Invalid> {
    let Some(project) = spec
        .gcp_project
        .as_ref()
        .filter(|_| !url.path().contains("/projects/"))
    else {
        return Ok(url);
    };
    let version = if url.path().is_empty() { "/v1" } else { "" };
    url.join(&format!(
        "{version}/projects/{project}/locations/{}",
        spec.region.as_deref().unwrap_or("global")
    ))
}

pub(super) fn sign_in(
    spec: &ProviderSpec,
    upstream: &Upstream,
    secrets: &dyn Secrets,
    findings: &mut Findings,
) -> Option<SignIn> {
    let written = spec.sign_in.as_ref()?;
    let cloud = match (written.cloud, spec.type_) {
        (crds::Cloud::Aws, crds::ProviderType::Bedrock) => Cloud::Aws {
            region: spec.region.clone()?,
        },
        (crds::Cloud::Aws, _) | (_, crds::ProviderType::Bedrock) => {
            return findings.check(
                "spec.signIn.cloud",
                Err("AWS goes with type Bedrock, and only with that"),
            );
        }
        (crds::Cloud::Google, _) => Cloud::Google,
        (crds::Cloud::Azure, _) => Cloud::Azure,
    };
    let Some(name) = &written.secret_name else {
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
    let key = |key: &&str| SecretKey {
        name: name.clone(),
        key: (*key).to_owned(),
    };
    let checked = required
        .iter()
        .filter(|_| !spec.suspended)
        .map(|required_key| {
            secrets::credential(secrets, &key(required_key), "spec.signIn.secretName")
        });
    findings.problems.extend(checked.filter_map(Result::err));
    Some(SignIn {
        cloud,
        keys: required.iter().chain(optional).map(key).collect(),
    })
}
