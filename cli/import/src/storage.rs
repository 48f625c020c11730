//! The request log: where it is kept, and whether it has bodies.

use serde_json::json;

use crate::Result;
use crate::output::Output;
use crate::secrets::Credential;
use crate::source::Field;

const LARGEST_BODY: f64 = (16 << 20) as f64;

pub fn sqlite(driver: &Field<'_>, output: &mut Output) {
    driver.remark("gives a new log, and in a cluster one replica; old records are not moved");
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
    field.remark("gets new tables, named penstock_*; old records are not moved");
    output.gateway["storage"]["postgres"]["dsnRef"] =
        output.secrets.reference("database", "DSN", dsn);
}

pub fn capture(field: &Field<'_>, output: &mut Output) -> Result<()> {
    if field.flag()? == Some(true) {
        field.remark("keeps bodies as they are, with any personal data in them");
        output.gateway["policy"]["logging"]["captureBodies"] = true.into();
    }
    Ok(())
}

/// In bytes. Less than one means the default.
pub fn body_size(field: &Field<'_>, output: &mut Output) -> Result<()> {
    if let Some(bytes) = field.number()?.filter(|bytes| *bytes >= 1.0) {
        (bytes > LARGEST_BODY).then(|| field.remark("is more than 16Mi, so that is used"));
        output.gateway["policy"]["logging"]["bodyMaxSize"] =
            (bytes.min(LARGEST_BODY) as u64).to_string().into();
    }
    Ok(())
}
