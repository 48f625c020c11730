//! Gets AWS keys, from a Secret, EKS Pod Identity or the ServiceAccount's role, and signs with
//! them.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings};
use aws_sigv4::sign::v4::SigningParams;
use aws_smithy_types::DateTime;
use aws_smithy_types::date_time::Format;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use serde_json::Value;

use super::token_service::{call, form_request, get_request, xml_text};
use super::{CloudIdentity, Grant, IssuedGrant};
use crate::{Body, Error, HttpRequest, Transport, headers};

/// Gets keys in the first way that the identity's variables allow.
pub(super) async fn fetch(
    identity: &CloudIdentity,
    region: &str,
    transport: &dyn Transport,
) -> Result<IssuedGrant, String> {
    if let Some(id) = identity.get("AWS_ACCESS_KEY_ID")
        && let Some(secret) = identity.get("AWS_SECRET_ACCESS_KEY")
    {
        return Ok(IssuedGrant {
            grant: grant(id, secret, identity.get("AWS_SESSION_TOKEN"), region),
            lifetime: Duration::MAX,
        });
    }

    let issued = if let Some(url) = identity.get("AWS_CONTAINER_CREDENTIALS_FULL_URI") {
        let reply = ask_pod_identity_agent(identity, url, transport).await?;
        temporary_keys(|name| reply[name].as_str(), "Token", region)
    } else {
        let reply = assume_role(identity, region, transport).await?;
        temporary_keys(|name| xml_text(&reply, name), "SessionToken", region)
    };
    issued.ok_or_else(|| "the reply has no keys that are still valid".to_owned())
}

async fn ask_pod_identity_agent(
    identity: &CloudIdentity,
    url: &str,
    transport: &dyn Transport,
) -> Result<Value, String> {
    let mut request = get_request(url)?;
    let token = identity
        .token_file("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")
        .await?;
    let token = headers::sensitive(token).map_err(|error| error.message().to_owned())?;
    request.headers.insert(AUTHORIZATION, token);

    let reply = call(request, transport).await?;
    Ok(serde_json::from_slice(&reply).unwrap_or_default())
}

/// Exchanges the ServiceAccount's token for a role's keys. The reply is XML.
async fn assume_role(
    identity: &CloudIdentity,
    region: &str,
    transport: &dyn Transport,
) -> Result<Bytes, String> {
    let token = identity.token_file("AWS_WEB_IDENTITY_TOKEN_FILE").await?;
    let fields = [
        ("Action", "AssumeRoleWithWebIdentity"),
        ("Version", "2011-06-15"),
        ("RoleArn", identity.require("AWS_ROLE_ARN")?),
        ("RoleSessionName", "penstock"),
        ("WebIdentityToken", &token),
    ];
    let request = form_request(&format!("https://sts.{region}.amazonaws.com/"), &fields)?;
    call(request, transport).await
}

/// Reads keys from a reply's fields, unless they are incomplete or have expired. The two services
/// name only the token's field differently.
fn temporary_keys<'a>(
    field: impl Fn(&str) -> Option<&'a str>,
    token_field: &str,
    region: &str,
) -> Option<IssuedGrant> {
    let expiry = DateTime::from_str(field("Expiration")?, Format::DateTimeWithOffset).ok()?;
    let expiry = SystemTime::try_from(expiry).ok()?;
    let id = field("AccessKeyId")?;
    let secret = field("SecretAccessKey")?;
    Some(IssuedGrant {
        grant: grant(id, secret, field(token_field), region),
        lifetime: expiry.duration_since(SystemTime::now()).ok()?,
    })
}

fn grant(id: &str, secret: &str, token: Option<&str>, region: &str) -> Grant {
    Grant::Aws {
        keys: Credentials::new(id, secret, token.map(str::to_owned), None, "penstock"),
        region: region.to_owned(),
    }
}

/// Adds the headers of Signature Version 4 to a request for Bedrock.
pub(super) fn sign(
    request: &mut HttpRequest,
    keys: &Credentials,
    region: &str,
) -> Result<(), Error> {
    let Body::Whole(body) = &request.body else {
        return Err(Error::new(
            400,
            "unsupported_operation",
            "a body that is forwarded unread cannot be signed for AWS",
        ));
    };
    let failed = || {
        Error::new(
            502,
            "sign_in_failed",
            "the request cannot be signed for AWS",
        )
    };

    let identity = keys.clone().into();
    let params = SigningParams::builder()
        .identity(&identity)
        .region(region)
        .name("bedrock")
        .time(SystemTime::now());
    let params = params
        .settings(SigningSettings::default())
        .build()
        .map_err(|_| failed())?
        .into();

    let signed = request
        .headers
        .iter()
        .filter(|(name, _)| *name == CONTENT_TYPE || name.as_str().starts_with("x-amz"));
    let signed = signed.filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
    let signable = SignableRequest::new(
        request.method.as_str(),
        request.url.as_str(),
        signed,
        SignableBody::Bytes(body),
    );
    let output = signable
        .and_then(|signable| aws_sigv4::http_request::sign(signable, &params))
        .map_err(|_| failed())?;

    let (instructions, _signature) = output.into_parts();
    let (signature_headers, _query) = instructions.into_parts();
    for header in signature_headers {
        request
            .headers
            .insert(header.name(), headers::sensitive(header.value())?);
    }
    Ok(())
}
