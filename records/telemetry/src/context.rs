//! W3C trace context: reads a caller's `traceparent`, and writes the one for a provider.

use std::ops::Range;

/// Sample ratios are in millionths, so this one keeps every trace.
pub(crate) const EVERY_TRACE: u32 = 1_000_000;

/// The length of a header of version 0. Later versions may add fields.
const HEADER_LENGTH: usize = 55;
/// Where `TRACE-SPAN` stands in a header.
const IDS_IN_HEADER: Range<usize> = 3..52;
const INVALID_VERSION: u128 = 0xff;
const SAMPLED_FLAG: u128 = 1;

/// Where a request stands in a trace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceContext {
    pub(crate) trace_id: u128,
    pub(crate) span_id: u64,
    /// The caller's span, or the request's span for a call that the gateway makes for a request.
    pub(crate) parent_id: Option<u64>,
    pub(crate) caller_span_id: Option<u64>,
    /// Whether the caller samples the trace, if the caller has sent one.
    caller_samples: Option<bool>,
    /// Whether the request arrived over TLS.
    pub uses_tls: bool,
}

/// A valid `traceparent` header.
#[derive(Clone, Copy)]
struct Traceparent {
    trace_id: u128,
    span_id: u64,
    is_sampled: bool,
}

impl TraceContext {
    /// Continues the caller's trace. Without a valid header, the request's id starts a new one.
    pub fn new(request_id: &str, traceparent: Option<&str>) -> Self {
        let own_id = u128::from_str_radix(request_id.trim_start_matches("req_"), 16).unwrap_or(1);
        let caller = traceparent.and_then(Traceparent::parse);
        let caller_span_id = caller.map(|caller| caller.span_id);
        Self {
            trace_id: caller.map_or(own_id, |caller| caller.trace_id),
            // A span's id must not be 0.
            span_id: (own_id as u64).max(1),
            parent_id: caller_span_id,
            caller_span_id,
            caller_samples: caller.map(|caller| caller.is_sampled),
            uses_tls: false,
        }
    }

    /// Returns the context of a call that the gateway makes for this request.
    pub fn child(&self, request_id: &str) -> Self {
        Self {
            span_id: Self::new(request_id, None).span_id,
            parent_id: Some(self.span_id),
            ..*self
        }
    }

    /// Returns `TRACE-SPAN` from a valid `traceparent`.
    pub fn ids_in(traceparent: &str) -> Option<&str> {
        Traceparent::parse(traceparent)?;
        traceparent.get(IDS_IN_HEADER)
    }

    /// Returns the caller's decision, or else decides by a ratio in millionths.
    pub(crate) fn is_sampled(&self, ratio: u32) -> bool {
        let draw = self.trace_id as u64 % u64::from(EVERY_TRACE);
        self.caller_samples.unwrap_or(draw < u64::from(ratio))
    }

    pub(crate) fn to_header(self, is_sampled: bool) -> String {
        let flags = u8::from(is_sampled);
        format!(
            "00-{:032x}-{:016x}-{flags:02x}",
            self.trace_id, self.span_id
        )
    }
}

impl Traceparent {
    fn parse(header: &str) -> Option<Self> {
        let mut fields = header.split('-');
        let version = parse_hex(fields.next()?, 2)?;
        let trace_id = parse_hex(fields.next()?, 32)?;
        let span_id = parse_hex(fields.next()?, 16)? as u64;
        let flags = parse_hex(fields.next()?, 2)?;

        let is_valid = version != INVALID_VERSION
            && trace_id != 0
            && span_id != 0
            && (version > 0 || header.len() == HEADER_LENGTH);
        is_valid.then_some(Self {
            trace_id,
            span_id,
            is_sampled: flags & SAMPLED_FLAG != 0,
        })
    }
}

/// Parses exactly this many hex digits in lower case.
fn parse_hex(field: &str, digits: usize) -> Option<u128> {
    let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    if field.len() != digits || !field.bytes().all(is_digit) {
        return None;
    }
    u128::from_str_radix(field, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: &str = "req_0000000000010000000000000000002a";
    const IDS: &str = "0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331";

    #[test]
    fn the_callers_decision_outranks_the_ratio() {
        let sampled = TraceContext::new(REQUEST, Some(&format!("00-{IDS}-01")));
        assert!(sampled.is_sampled(0));
        assert_eq!(
            sampled.to_header(true),
            "00-0af7651916cd43dd8448eb211c80319c-000000000000002a-01"
        );

        let unsampled = TraceContext::new(REQUEST, Some(&format!("00-{IDS}-00")));
        assert!(!unsampled.is_sampled(EVERY_TRACE));
    }

    #[test]
    fn an_invalid_header_starts_a_new_trace() {
        for header in [
            format!("ff-{IDS}-01"),
            format!("00-{IDS}-01-more"),
            format!("00-{}-01", IDS.to_uppercase()),
            format!("00-{:032}-b7ad6b7169203331-01", 0),
        ] {
            let context = TraceContext::new(REQUEST, Some(&header));
            assert_eq!(context, TraceContext::new(REQUEST, None), "{header}");
        }
        assert_eq!(
            TraceContext::ids_in(&format!("01-{IDS}-01-more")),
            Some(IDS)
        );
    }
}
