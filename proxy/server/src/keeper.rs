//! Copies an answer as it passes and keeps it if it ends well, and gives a kept one again.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use http::header::AGE;
use http::{HeaderName, Response};
use penstock_cache::{About, Cache, Entry, now};
use penstock_engine::{Hooks, Outcome, Reply, ReplyBody, Report};
use penstock_protocol::Watcher;

use crate::bill::Bill;
use crate::caching::Vacancy;

/// The headers that describe an answer, and not the call that got it.
const KEPT: [&str; 6] = [
    "content-type",
    "x-penstock-served-by",
    "x-penstock-model",
    "x-penstock-route",
    "x-penstock-variant",
    "x-penstock-dropped",
];

pub(crate) struct Keeper {
    cache: Arc<Cache>,
    bill: Arc<Bill>,
    /// Whom the engine would have reported to.
    others: Arc<dyn Hooks>,
    copy: Mutex<Copy>,
}

struct Copy {
    /// `None` once the answer is known not to be kept.
    vacancy: Option<Vacancy>,
    body: Vec<u8>,
    about: About,
    is_whole: bool,
}

impl Keeper {
    pub fn new(
        cache: Arc<Cache>,
        vacancy: Vacancy,
        bill: Arc<Bill>,
        others: Arc<dyn Hooks>,
    ) -> Arc<Self> {
        let copy = Mutex::new(Copy {
            vacancy: Some(vacancy),
            body: Vec::new(),
            about: About::default(),
            is_whole: false,
        });
        Arc::new(Self {
            cache,
            bill,
            others,
            copy,
        })
    }

    fn copy(&self) -> MutexGuard<'_, Copy> {
        self.copy.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn describe(&self, reply: &Reply) {
        let header = |name: &str| {
            Some((
                name.to_owned(),
                reply.headers().get(name)?.to_str().ok()?.to_owned(),
            ))
        };
        let mut copy = self.copy();
        copy.about.headers = KEPT.into_iter().filter_map(header).collect();
        self.keep(&mut copy);
    }

    /// A whole reply ends before its headers are known, and a stream after.
    fn keep(&self, copy: &mut Copy) {
        let Some(Vacancy {
            id,
            ttl,
            likeness,
            flight,
            ..
        }) = copy
            .vacancy
            .take_if(|_| copy.is_whole && !copy.about.headers.is_empty())
        else {
            return;
        };
        let about = About {
            stored: now(),
            expires: now() + ttl,
            ..std::mem::take(&mut copy.about)
        };
        self.cache.put(
            id,
            Entry {
                about,
                body: std::mem::take(&mut copy.body).into_boxed_slice().into(),
            },
            likeness,
            flight,
        );
    }
}

impl Hooks for Keeper {
    fn reply_piece(&self, piece: &[u8]) {
        self.others.reply_piece(piece);
        let Copy { vacancy, body, .. } = &mut *self.copy();
        vacancy.take_if(|vacancy| body.len() + piece.len() > vacancy.max_size);
        if vacancy.is_some() {
            body.extend_from_slice(piece)
        } else {
            *body = Vec::new()
        }
    }

    fn request_finished(&self, report: &Report) {
        self.others.request_finished(report);
        let mut copy = self.copy();
        // Some providers report an error under status 200.
        let is_an_error = || {
            report
                .api
                .is_some_and(|api| matches!(Watcher::new(api).whole(&copy.body), Ok(Some(_))))
        };
        match report.attempts.last().filter(|_| {
            report.outcome == Outcome::Ok && report.status == Some(200) && !is_an_error()
        }) {
            Some(last) => {
                let (about, cost) = (
                    &mut copy.about,
                    self.bill
                        .charge()
                        .and_then(|charge| charge.cost)
                        .unwrap_or_default()
                        .0,
                );
                (about.provider, about.model, about.cost) = (
                    last.provider.to_string(),
                    last.model.clone().unwrap_or_default(),
                    cost,
                );
                about.variant = last.variant.as_deref().unwrap_or_default().into();
                copy.is_whole = true;
                self.keep(&mut copy);
            }
            None => copy.vacancy = None,
        }
    }
}

pub(crate) fn replay(entry: &Entry) -> Response<ReplyBody> {
    let mut response = Response::new(entry.body.clone().into());
    let kept =
        entry.about.headers.iter().filter_map(|(name, value)| {
            Some((name.parse::<HeaderName>().ok()?, value.parse().ok()?))
        });
    response.headers_mut().extend(kept);
    response
        .headers_mut()
        .insert(AGE, now().saturating_sub(entry.about.stored).into());
    response
}
