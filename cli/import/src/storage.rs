//! The request log: where it is kept, and whether it has bodies.

use serde_json::json;

use crate::Result;
use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;

const MAX_BODY_SIZE: f64 = (16 << 20) as f64;

pub fn sqlite(driver: &Field<'_>, output: &mut Output) {
    driver.note_difference(
        "gives a new log, and in a cluster one replica; old records are not moved",
    );
    output.gateway["storage"]["sqlite"] = json!({"size": "10Gi"});
}

/// `field` is the one that gave the DSN, or would have.
pub fn postgres(dsn: Credential, field: &Field<'_>, output: &mut Output) {
    let is_url = |text: &str| {
        ["postgres://", "postgresql://"]
            .iter()
            .any(|scheme| text.starts_with(scheme))
    };
    if matches!(&dsn, Credential::Written(text) if !is_url(text)) {
        return field.leave_out(
            "is not a postgres:// URL; put one in a Secret, and name that in storage.postgres",
        );
    }
    field.note_difference("gets new tables, named penstock_*; old records are not moved");
    output.gateway["storage"]["postgres"]["dsnRef"] =
        output.secrets.reference("database", "DSN", dsn);
}

pub fn capture(field: &Field<'_>, output: &mut Output) -> Result<()> {
    if field.flag()? == Some(true) {
        field.note_difference("keeps bodies as they are, with any personal data in them");
        output.gateway["policy"]["logging"]["captureBodies"] = true.into();
    }
    Ok(())
}

/// Reads a size in bytes. Less than one means the default.
pub fn body_size(field: &Field<'_>, output: &mut Output) -> Result<()> {
    let Some(bytes) = field.number()?.filter(|bytes| *bytes >= 1.0) else {
        return Ok(());
    };
    if bytes > MAX_BODY_SIZE {
        field.note_difference("is more than 16Mi, so that is used");
    }
    let size = bytes.min(MAX_BODY_SIZE) as u64;
    output.gateway["policy"]["logging"]["bodyMaxSize"] = size.to_string().into();
    Ok(())
}
