//! The log's whole numbers, as the API shows them.

use jiff::Timestamp;

pub(crate) fn time(milliseconds: i64) -> String {
    Timestamp::from_millisecond(milliseconds)
        .unwrap_or_default()
        .to_string()
}

/// Converts billionths of a dollar. The nearest float prints as the exact amount, up to a million
/// dollars.
pub(crate) fn dollars(billionths: u64) -> f64 {
    billionths as f64 / 1e9
}

pub(crate) fn millis(microseconds: u64) -> f64 {
    microseconds as f64 / 1000.0
}

/// Rounds to three decimal places.
pub(crate) fn rounded(number: f64) -> f64 {
    (number * 1000.0).round() / 1000.0
}

/// Escapes the text of a CSV cell. A spreadsheet would run one that starts like a formula.
pub(crate) fn cell(text: &str) -> String {
    let is_formula = text
        .trim_start_matches(' ')
        .starts_with(['=', '+', '-', '@', '\t', '\r', '\n', '＝', '＋', '－', '＠']);
    if is_formula {
        format!("'{text}")
    } else {
        text.to_owned()
    }
}

pub(crate) fn csv<R: IntoIterator<Item = String>>(rows: impl IntoIterator<Item = R>) -> Vec<u8> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        let _in_memory = writer.write_record(row.into_iter().map(|text| cell(&text)));
    }
    writer.into_inner().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    proptest::proptest! {
        #[test]
        fn any_text_is_one_inert_cell(text in r#"[=+@ \t\r\n,"a-]{0,8}"#) {
            let bytes = super::csv([[text.clone(), "end".to_owned()]]);
            let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(&bytes[..]);
            let rows: Vec<_> = reader.records().flatten().collect();
            assert_eq!(rows.len(), 1);
            assert_eq!(rows[0].len(), 2);
            assert_eq!(rows[0][0].trim_start_matches('\''), text);
            assert!(!rows[0][0].trim_start().starts_with(['=', '+', '-', '@']));
        }
    }
}
