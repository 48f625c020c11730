//! Recognises what SOPS has encrypted. Penstock never decrypts it.

use std::borrow::Cow;

use serde_json::Value;

/// How every value that SOPS encrypts begins.
const CIPHERTEXT_PREFIX: &str = "ENC[AES256_GCM,";

pub(super) fn is_ciphertext(value: &Value) -> bool {
    value
        .as_str()
        .is_some_and(|text| text.starts_with(CIPHERTEXT_PREFIX))
}

/// Returns whether this value, or any inside it, is encrypted.
pub(super) fn has_ciphertext(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_ciphertext),
        Value::Object(fields) => fields.values().any(has_ciphertext),
        _ => is_ciphertext(value),
    }
}

/// Returns the document without the `sops` block, which SOPS adds to every document of a file,
/// encrypted or not.
pub(super) fn without_metadata(document: &Value) -> Cow<'_, Value> {
    if !is_ciphertext(&document["sops"]["mac"]) {
        return Cow::Borrowed(document);
    }
    let mut plain = document.clone();
    if let Some(fields) = plain.as_object_mut() {
        fields.remove("sops");
    }
    Cow::Owned(plain)
}
