//! The built-in driver that makes up its answers.

use futures_util::{StreamExt, stream};
use http::HeaderValue;
use http::header::CONTENT_TYPE;
use penstock_protocol::mock;

use crate::{
    Api, Attempt, Body, BoxFuture, Driver, Error, HttpResponse, Payload, Provider, Transport,
};

/// The built-in driver for [`ProviderType::Mock`](crate::ProviderType::Mock). It answers by itself.
#[derive(Debug)]
pub struct MockDriver;

impl Driver for MockDriver {
    fn supports(&self, _: &Provider, api: Api) -> bool {
        mock::answers(api)
    }

    fn send<'a>(
        &'a self,
        attempt: &'a Attempt<'a>,
        _: &'a dyn Transport,
    ) -> BoxFuture<'a, Result<HttpResponse, Error>> {
        Box::pin(async move {
            let request = attempt.request();
            let usage_options = request.payload.usage_options(request.api);
            let payload = Payload::json(attempt.body_with(usage_options))?;
            let model = attempt.model().unwrap_or("mock");
            let Some(answer) = mock::answer(request.api, &payload, model) else {
                let message = "the mock has no answer to this operation";
                return Err(Error::new(400, "unsupported_operation", message));
            };

            let body = stream::iter(answer.parts).map(Ok).boxed();
            let mut response = HttpResponse::new(Body::Stream(body));
            let content_type = HeaderValue::from_static(answer.content_type);
            response.headers_mut().insert(CONTENT_TYPE, content_type);
            Ok(response)
        })
    }
}
