//! The checks that apply only in a cluster, where Secrets are objects and proxies are many.

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use penstock_crds::Kind;
use penstock_snapshot::SecretKey;
use secrecy::SecretString;

use crate::children::{KEY_ANNOTATION, NEXT_TOKEN, ROTATION_ANNOTATION};
use crate::{Compiled, Issued, Resource, Tokens, suggest};

/// Returns the value that a reference names, or else what is missing and how to provide it.
/// `secret` is the Secret of that name, if it exists.
pub fn secret_value(secret: Option<&Secret>, wanted: &SecretKey) -> Result<SecretString, String> {
    let SecretKey { name, key } = wanted;
    let Some(secret) = secret else {
        let name = name.rsplit('/').next().unwrap_or(name);
        return Err(format!(
            "there is no Secret {name}; create it: \
             kubectl create secret generic {name} --from-literal={key}=..."
        ));
    };
    text(secret, key).ok_or_else(|| {
        let keys = secret.data.iter().flat_map(|data| data.keys());
        let advice = "add it, or name another in key";
        let hint = suggest(key, keys.map(String::as_str), advice);
        format!("Secret {name} has no key {key}; {hint}")
    })
}

/// Judges the Secret in which a GatewayKey's token is to be issued.
pub fn issued_tokens(secret: Option<&Secret>, key: &Resource) -> Issued {
    let Some(secret) = secret else {
        return Issued::Absent;
    };
    let issued_for = secret.annotations().get(KEY_ANNOTATION);
    if issued_for.is_none_or(|name| name != key.own_name()) {
        return Issued::Foreign;
    }

    // The token of a deleted key stays revoked, even if a new key has the same name.
    let is_of_deleted_key = secret
        .owner_references()
        .iter()
        .any(|owner| owner.kind == Kind::GatewayKey.name() && owner.uid != key.uid);
    match text(secret, "token") {
        Some(token) if !is_of_deleted_key => Issued::Token(Tokens {
            token,
            next: text(secret, NEXT_TOKEN),
            record: secret.annotations().get(ROTATION_ANNOTATION).cloned(),
        }),
        Some(_) | None => Issued::Absent,
    }
}

/// Adds the warnings that hold only where a Gateway has several proxies, which come and go.
pub fn add_warnings(gateway: &Resource, compiled: &mut Compiled) {
    if compiled.state.has_unshared_limits()
        && let Some(verdict) = compiled.verdicts.get_mut(&gateway.id)
    {
        verdict.warn(
            "spec.redis",
            "is not set, so each proxy applies limits alone, and forgets spend when it restarts",
        );
    }
}

fn text(secret: &Secret, key: &str) -> Option<SecretString> {
    let bytes = &secret.data.as_ref()?.get(key)?.0;
    Some(String::from_utf8_lossy(bytes).into_owned().into())
}

#[cfg(test)]
mod tests {
    use secrecy::ExposeSecret;
    use serde_json::json;

    use super::*;
    use crate::children::issued_secret;

    fn key(name: &str, uid: &str) -> Resource {
        let metadata = json!({"name": name, "namespace": "llm", "uid": uid});
        Resource::read(Kind::GatewayKey, &json!({"metadata": metadata}))
    }

    fn secret_of(key: &Resource) -> Secret {
        let tokens = Tokens {
            token: "present".into(),
            next: Some("next".into()),
            record: Some("{}".into()),
        };
        serde_json::from_value(issued_secret(key, "app", &tokens)).unwrap()
    }

    #[test]
    fn an_issued_token_belongs_to_one_key_and_not_to_its_name() {
        let owner = key("app", "first");
        let secret = secret_of(&owner);
        let judge = |key: &Resource| issued_tokens(Some(&secret), key);

        let Issued::Token(tokens) = judge(&owner) else {
            panic!("the key does not get its own token");
        };
        assert_eq!(tokens.token.expose_secret(), "present");
        assert!(matches!(judge(&key("app", "second")), Issued::Absent));
        assert!(matches!(judge(&key("other", "third")), Issued::Foreign));
    }

    #[test]
    fn a_secret_that_the_operator_did_not_issue_is_never_overwritten() {
        let judged = issued_tokens(Some(&Secret::default()), &key("app", "first"));
        assert!(matches!(judged, Issued::Foreign));
    }

    #[test]
    fn a_missing_value_is_explained_without_showing_any_other() {
        let wanted = SecretKey {
            name: "app".into(),
            key: "tokn".into(),
        };
        let secret = secret_of(&key("app", "first"));
        assert_eq!(
            secret_value(Some(&secret), &wanted).unwrap_err(),
            "Secret app has no key tokn; did you mean token?"
        );
        let missing = secret_value(None, &wanted).unwrap_err();
        assert!(missing.contains("kubectl create secret generic app --from-literal=tokn="));
    }
}
