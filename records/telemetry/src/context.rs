//! W3C trace context.

/// Where a request stands in a trace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Context {
    pub(crate) trace: u128,
    pub(crate) span: u64,
    pub(crate) parent: Option<u64>,
    /// The caller's span. It is also the parent, except of a call that the gateway makes for the request.
    pub(crate) caller: Option<u64>,
    /// Whether the caller samples the trace.
    decided: Option<bool>,
    /// Whether the request arrived over TLS.
    pub uses_tls: bool,
}

impl Context {
    /// Without a valid `traceparent` a new trace begins, whose id is the request's.
    pub fn new(request_id: &str, traceparent: Option<&str>) -> Self {
        let own = u128::from_str_radix(request_id.trim_start_matches("req_"), 16).unwrap_or(1);
        let callers = traceparent.and_then(parse);
        let (parent, decided) = callers.map(|(_, parent)| parent).unzip();
        Self {
            trace: callers.map_or(own, |(trace, _)| trace),
            span: (own as u64).max(1),
            parent,
            caller: parent,
            decided,
            uses_tls: false,
        }
    }

    /// That of a call which the gateway makes for this request.
    pub fn child(&self, request_id: &str) -> Self {
        Self {
            span: Self::new(request_id, None).span,
            parent: Some(self.span),
            ..*self
        }
    }

    /// `TRACE-SPAN` of a valid `traceparent`.
    pub fn ids_in(traceparent: &str) -> Option<&str> {
        parse(traceparent).and(traceparent.get(3..52))
    }

    /// The caller's decision stands. `ratio` is in millionths.
    pub(crate) fn is_sampled(&self, ratio: u32) -> bool {
        self.decided
            .unwrap_or((self.trace as u64 % 1_000_000) < u64::from(ratio))
    }

    pub(crate) fn header(&self, is_sampled: bool) -> String {
        format!(
            "00-{:032x}-{:016x}-{:02x}",
            self.trace,
            self.span,
            u8::from(is_sampled)
        )
    }
}

fn parse(header: &str) -> Option<(u128, (u64, bool))> {
    let mut parts = header.split('-');
    let mut next = |length| {
        let part = parts.next().filter(|it| {
            it.len() == length
                && it
                    .bytes()
                    .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        })?;
        u128::from_str_radix(part, 16).ok()
    };
    let (version, trace, span, flags) = (next(2)?, next(32)?, next(16)?, next(2)?);
    let is_valid =
        version != 0xff && trace != 0 && span != 0 && (version > 0 || header.len() == 55);
    is_valid.then_some((trace, (span as u64, flags & 1 == 1)))
}
