//! Reading requests and writing replies.

use super::error::ApiError;
use axum::body::HttpBody;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::{StatusCode, header, request::Parts};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::time::Duration;

const MAX_BODY_BYTES: usize = 4 << 20;
const MAX_ID_BYTES: usize = 256;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub fn json(value: &impl Serialize) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], serde_json::to_vec(value).unwrap_or_default()).into_response()
}

pub fn check_id(field: &str, id: &str) -> Result<(), ApiError> {
    if (1..=MAX_ID_BYTES).contains(&id.len()) {
        return Ok(());
    }
    Err(ApiError::bad(field, format!("{field} has {} bytes, but it must have 1 to {MAX_ID_BYTES}", id.len())))
}

/// The `{id}` of a route.
pub struct PathId(pub String);

impl<S: Send + Sync> FromRequestParts<S> for PathId {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let Path(id) = Path::<String>::from_request_parts(parts, state)
            .await
            .map_err(|_| ApiError::bad("id", "id is not UTF-8"))?;
        check_id("id", &id).map(|()| Self(id))
    }
}

/// A JSON object, whatever the content type says.
pub struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let refuse = |status, message: &str| ApiError::new(status, Some("body"), message);
        let too_large = || {
            refuse(
                StatusCode::PAYLOAD_TOO_LARGE,
                &format!("the body is broken off or beyond the limit of {MAX_BODY_BYTES} bytes"),
            )
        };
        // A body that is only a little too long is read first, so that its sender gets to see the reply.
        if request.body().size_hint().lower() > 8 * MAX_BODY_BYTES as u64 {
            return Err(too_large());
        }
        let bytes = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), MAX_BODY_BYTES)).await;
        let bytes = bytes
            .map_err(|_| refuse(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time"))?
            .map_err(|_| too_large())?;
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii_start();
        if !bytes.starts_with(b"{") {
            return Err(ApiError::bad("body", "the body must be a JSON object"));
        }
        serde_json::from_slice(bytes).map(Self).map_err(|error| locate::<T>(bytes, &error))
    }
}

/// Parses again while tracking the path, which would slow down the requests that are fine.
fn locate<T: DeserializeOwned>(bytes: &[u8], error: &serde_json::Error) -> ApiError {
    let (message, tracked) =
        (error.to_string(), serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(bytes)));
    let path =
        tracked.err().and_then(|error| error.path().iter().next().map(ToString::to_string)).filter(|path| path != "?");
    let missing = message.strip_prefix("missing field `").and_then(|rest| rest.split('`').next());
    let field = path.as_deref().or(missing).unwrap_or("body");
    ApiError::bad(field, format!("{field}: {message}"))
}
