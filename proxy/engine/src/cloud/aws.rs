//! AWS: keys of its own, EKS Pod Identity or a role for the ServiceAccount; and Signature Version 4.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings};
use aws_sigv4::sign::v4::SigningParams;
use aws_smithy_types::DateTime;
use aws_smithy_types::date_time::Format;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use serde_json::Value;

use super::{Grant, Identity, ask, form, get};
use crate::{Body, Error, HttpRequest, Transport, headers};

pub(super) async fn fetch(
    identity: &Identity,
    region: &str,
    transport: &dyn Transport,
) -> Result<(Grant, Duration), String> {
    let grant = |id: &str, secret: &str, token: Option<&str>| Grant::Aws {
        keys: Credentials::new(id, secret, token.map(str::to_owned), None, "penstock"),
        region: region.to_owned(),
    };
    if let (Some(id), Some(secret)) = (
        identity.get("AWS_ACCESS_KEY_ID"),
        identity.get("AWS_SECRET_ACCESS_KEY"),
    ) {
        return Ok((
            grant(id, secret, identity.get("AWS_SESSION_TOKEN")),
            Duration::MAX,
        ));
    }
    let temporary = |[id, secret, token, expiry]: [Option<&str>; 4]| {
        let expiry =
            SystemTime::try_from(DateTime::from_str(expiry?, Format::DateTimeWithOffset).ok()?)
                .ok()?;
        Some((
            grant(id?, secret?, token),
            expiry.duration_since(SystemTime::now()).ok()?,
        ))
    };
    let granted = if let Some(url) = identity.get("AWS_CONTAINER_CREDENTIALS_FULL_URI") {
        let (mut request, token) = (
            get(url)?,
            identity
                .token_file("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")
                .await?,
        );
        request.headers.insert(
            AUTHORIZATION,
            headers::sensitive(token).map_err(|error| error.message().to_owned())?,
        );
        let reply: Value =
            serde_json::from_slice(&ask(request, transport).await?).unwrap_or_default();
        temporary(
            ["AccessKeyId", "SecretAccessKey", "Token", "Expiration"]
                .map(|name| reply[name].as_str()),
        )
    } else {
        let token = identity.token_file("AWS_WEB_IDENTITY_TOKEN_FILE").await?;
        let fields = [
            ("Action", "AssumeRoleWithWebIdentity"),
            ("Version", "2011-06-15"),
            ("RoleArn", identity.require("AWS_ROLE_ARN")?),
            ("RoleSessionName", "penstock"),
            ("WebIdentityToken", &token),
        ];
        let reply = ask(
            form(&format!("https://sts.{region}.amazonaws.com/"), &fields)?,
            transport,
        )
        .await?;
        temporary(
            [
                "AccessKeyId",
                "SecretAccessKey",
                "SessionToken",
                "Expiration",
            ]
            .map(|name| element(&reply, name)),
        )
    };
    granted.ok_or_else(|| "the reply has no keys that are still valid".to_owned())
}

/// The text of an XML element. The few that are read hold no markup or escapes.
pub(super) fn element<'a>(xml: &'a [u8], name: &str) -> Option<&'a str> {
    Some(
        str::from_utf8(xml)
            .ok()?
            .split_once(&format!("<{name}>"))?
            .1
            .split_once('<')?
            .0
            .trim(),
    )
}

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
    for header in output.into_parts().0.into_parts().0 {
        request
            .headers
            .insert(header.name(), headers::sensitive(header.value())?);
    }
    Ok(())
}
