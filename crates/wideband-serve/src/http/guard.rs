//! What every request passes before its handler.

use super::error::ApiError;
use super::{App, Reply, budget};
use crate::config::Config;
use crate::shared::Shared;
use crate::support::lock;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use constant_time_eq::constant_time_eq;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

/// None of these shows a context or a user.
const READ_ONLY_ROUTES: [&str; 4] = ["/metrics", "/", "/v1/lift", "/openapi.json"];
/// The requests that may be in progress, once their bodies are in. Beyond this they get a 429.
static IN_FLIGHT: Semaphore = Semaphore::const_new(512);

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// No request has come yet.
    New,
    Receiving,
    Working,
    /// It may still be taking the last reply.
    Idle,
}

/// What a connection is doing, and since when.
#[derive(Clone)]
pub struct Activity(Arc<Mutex<(Phase, Instant)>>);

impl Activity {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new((Phase::New, Instant::now()))))
    }

    pub fn read(&self) -> (Phase, Duration) {
        let (phase, since) = *lock(&self.0);
        (phase, since.elapsed())
    }

    fn enter(&self, phase: Phase) {
        *lock(&self.0) = (phase, Instant::now());
    }
}

pub async fn admit(State(shared): App, mut request: Request, next: Next) -> Response {
    let activity = request.extensions_mut().remove().unwrap_or_else(Activity::new);
    let response = match request.uri().path() {
        "/healthz" | "/readyz" => next.run(request).await,
        _ => {
            let response = guarded(&shared, &activity, request, next).await.into_response();
            if response.status().as_u16() >= 400 {
                shared.stats.errors.get_or_create(&[("status", response.status().as_u16())]).inc();
            }
            response
        }
    };
    activity.enter(Phase::Idle);
    response
}

async fn guarded(shared: &Shared, activity: &Activity, request: Request, next: Next) -> Reply {
    if let Some(refusal) = refusal(&request, &shared.config) {
        return Ok(refusal);
    }
    activity.enter(Phase::Receiving);
    let (parts, body) = request.into_parts();
    let body = budget::receive(body).await?;
    activity.enter(Phase::Working);
    // Overload is when the metrics are needed most.
    let permit = (parts.uri.path() != "/metrics").then(|| IN_FLIGHT.try_acquire());
    let _permit = permit.transpose().map_err(|_| ApiError::overloaded())?;
    Ok(next.run(Request::from_parts(parts, body.clone().into())).await)
}

fn refusal(request: &Request, config: &Config) -> Option<Response> {
    let (reads, headers) = ([Method::GET, Method::HEAD].contains(request.method()), request.headers());
    let Some(token) = &config.token else {
        // Any web page can make a browser post to loopback, and the browser then says where it came from. A page whose
        // own name has been pointed at loopback can also read, and the browser then sends that name.
        let (field, message) = if !reads && headers.contains_key(header::ORIGIN) {
            ("Origin", "a web page needs a token to write")
        } else if headers.get(header::HOST).is_some_and(|host| !is_ours(host, &config.allowed_hosts)) {
            ("Host", "without a token the server answers only to loopback's names and to those in --allow-host")
        } else {
            return None;
        };
        return Some(ApiError::new(StatusCode::FORBIDDEN, Some(field), message).into_response());
    };
    let offered = headers.get(header::AUTHORIZATION).and_then(|value| credential(value, reads));
    let is_offered =
        |token: &String| offered.as_ref().is_some_and(|offered| constant_time_eq(offered, token.as_bytes()));
    if is_offered(token) {
        return None;
    }
    if config.read_token.as_ref().is_some_and(is_offered) {
        let is_allowed = reads && READ_ONLY_ROUTES.contains(&request.uri().path());
        let message = || format!("the read-only token can only get {}", READ_ONLY_ROUTES.join(", "));
        return (!is_allowed)
            .then(|| ApiError::new(StatusCode::FORBIDDEN, Some("Authorization"), message()).into_response());
    }
    let challenge = if ["/", "/why"].contains(&request.uri().path()) { "Basic realm=\"wideband\"" } else { "Bearer" };
    let error = ApiError::new(
        StatusCode::UNAUTHORIZED,
        Some("Authorization"),
        "send the token as `Authorization: Bearer TOKEN`",
    );
    Some(([(header::WWW_AUTHENTICATE, challenge)], error).into_response())
}

fn is_ours(host: &HeaderValue, allowed: &[String]) -> bool {
    let Ok(authority) = Authority::try_from(host.as_bytes()) else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback())
        || allowed.iter().map(String::as_str).chain(["localhost"]).any(|ours| ours.eq_ignore_ascii_case(name))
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
