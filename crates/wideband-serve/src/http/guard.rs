//! What every request passes before its handler.

use super::error::ApiError;
use crate::state::Shared;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::sync::Arc;
use tokio::sync::Semaphore;

/// The requests that may be in progress. Beyond this they get a 429.
static IN_FLIGHT: Semaphore = Semaphore::const_new(512);

pub async fn admit(State(shared): State<Arc<Shared>>, request: Request, next: Next) -> Response {
    if request.uri().path() == "/healthz" {
        return next.run(request).await;
    }
    let response = match (refusal(&request, shared.config.token.as_deref()), IN_FLIGHT.try_acquire()) {
        (Some(refusal), _) => refusal,
        (None, Ok(_permit)) => next.run(request).await,
        (None, Err(_)) => ApiError::overloaded().into_response(),
    };
    if response.status().as_u16() >= 400 {
        shared.stats.errors.get_or_create(&[("status", response.status().as_u16())]).inc();
    }
    response
}

fn refusal(request: &Request, token: Option<&str>) -> Option<Response> {
    let reads = [Method::GET, Method::HEAD].contains(request.method());
    let Some(token) = token else {
        // Any web page can make a browser post to loopback, and the browser then says where it came from.
        let from_page = !reads && request.headers().contains_key(header::ORIGIN);
        return from_page.then(|| {
            ApiError::new(StatusCode::FORBIDDEN, Some("Origin"), "a web page needs a token to write").into_response()
        });
    };
    let offered = request.headers().get(header::AUTHORIZATION).and_then(|value| credential(value, reads));
    if offered.is_some_and(|offered| constant_time_eq::constant_time_eq(&offered, token.as_bytes())) {
        return None;
    }
    let challenge = if request.uri().path() == "/" { "Basic realm=\"wideband\"" } else { "Bearer" };
    let error = ApiError::new(
        StatusCode::UNAUTHORIZED,
        Some("Authorization"),
        "send the token as `Authorization: Bearer TOKEN`",
    );
    Some(([(header::WWW_AUTHENTICATE, challenge)], error).into_response())
}

/// A browser cannot send a bearer token, so for reading the token may also come as a password.
fn credential(value: &HeaderValue, reads: bool) -> Option<Vec<u8>> {
    let (scheme, text) = value.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(text.trim().into());
    }
    let pair = BASE64_STANDARD.decode(text.trim()).ok().filter(|_| reads && scheme.eq_ignore_ascii_case("basic"))?;
    pair.splitn(2, |&byte| byte == b':').nth(1).map(<[u8]>::to_vec)
}
