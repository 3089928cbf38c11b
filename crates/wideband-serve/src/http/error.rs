use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use std::sync::mpsc::TrySendError;
use utoipa::ToSchema;
use wideband::{Action, Error};

/// Why a request was refused. It changed nothing.
#[derive(Clone, Serialize, ToSchema)]
#[schema(as = Error)]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    error: String,
    /// The part of the request that is at fault, if one is.
    field: Option<String>,
}

impl ApiError {
    pub fn new(status: StatusCode, field: Option<&str>, message: impl ToString) -> Self {
        // A message may quote what was sent, which can be long.
        let brief = |text: &str| text.chars().take(500).collect();
        Self { status, error: brief(&message.to_string()), field: field.map(brief) }
    }

    pub fn bad(field: &str, message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Some(field), message)
    }

    /// Says which entry of a list was at fault.
    pub fn within(self, field: &str, index: usize) -> Self {
        Self::new(self.status, Some(field), format!("{field}[{index}]: {}", self.error))
    }

    /// Blames another field.
    pub fn of(self, field: &str) -> Self {
        Self { field: Some(field.to_owned()), ..self }
    }

    /// Whether the request did not fit the model.
    pub fn is_of_request(&self) -> bool {
        self.status == StatusCode::BAD_REQUEST
    }

    pub fn no_decision() -> Self {
        Self::new(StatusCode::NOT_FOUND, Some("id"), "no decision has this id, or it is past the retention")
    }

    pub fn no_action(id: &Action) -> Self {
        Self::new(StatusCode::NOT_FOUND, Some("id"), format!("the action {id} is not in the catalog"))
    }

    pub fn overloaded() -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, None, "the server is overloaded; try again shortly")
    }

    pub fn stopping() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, None, "the server is stopping")
    }

    pub fn full() -> Self {
        Self::new(StatusCode::INSUFFICIENT_STORAGE, None, "nothing was stored: the disk or the store is full")
    }

    pub fn storage(error: &Error) -> Self {
        match error {
            Error::Io { source, .. } if source.kind() == std::io::ErrorKind::StorageFull => Self::full(),
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, None, format!("the store failed: {error}")),
        }
    }
}

impl<T> From<TrySendError<T>> for ApiError {
    fn from(error: TrySendError<T>) -> Self {
        if matches!(error, TrySendError::Full(_)) { Self::overloaded() } else { Self::stopping() }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let retry = matches!(self.status.as_u16(), 429 | 503 | 507).then_some([(header::RETRY_AFTER, "1")]);
        (self.status, retry, super::body::json(&self)).into_response()
    }
}
