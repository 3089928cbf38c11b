use super::body::{Body, PathId, json};
use super::error::ApiError;
use super::spec::{ActionId, Refusals};
use crate::learner::Change;
use crate::state::Shared;
use axum::extract::State;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use utoipa::ToSchema;
use wideband::{Action, Matrix};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ActionRequest {
    embedding: Vec<f32>,
}

#[derive(Serialize, ToSchema)]
pub struct ActionReply {
    #[schema(value_type = ActionId)]
    id: Action,
}

/// Add an action, or change its embedding
#[utoipa::path(put, path = "/v1/actions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)), request_body = ActionRequest,
    responses((status = 200, description = "The change is stored, and decisions see it", body = ActionReply), Refusals))]
pub async fn upsert(
    State(shared): State<Arc<Shared>>,
    PathId(id): PathId,
    Body(request): Body<ActionRequest>,
) -> Result<Response, ApiError> {
    let (length, dim) = (request.embedding.len(), shared.bandit().dim());
    if length != dim {
        return Err(ApiError::bad("embedding", format!("the embedding has {length} numbers, but {dim} are expected")));
    }
    let embedding = Matrix::new(request.embedding, dim)
        .map_err(|error| ApiError::bad("embedding", format!("the embedding's {error}")))?;
    change(&shared, id, Some(embedding)).await
}

/// Remove an action
#[utoipa::path(delete, path = "/v1/actions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)),
    responses((status = 200, description = "The change is stored, and decisions see it", body = ActionReply), Refusals))]
pub async fn remove(State(shared): State<Arc<Shared>>, PathId(id): PathId) -> Result<Response, ApiError> {
    change(&shared, id, None).await
}

async fn change(shared: &Shared, id: String, embedding: Option<Matrix>) -> Result<Response, ApiError> {
    let (has_catalog, has_string_ids) = (shared.bandit().action_count().is_some(), shared.bandit().has_string_ids());
    let id = match id.parse() {
        _ if !has_catalog => return Err(ApiError::bad("id", "this model has no catalog to change")),
        _ if has_string_ids => Action::Text(id),
        Ok(number) => Action::Int(number),
        Err(_) => return Err(ApiError::bad("id", format!("this catalog's ids are integers, but the id is {id:?}"))),
    };
    let (reply, replied) = tokio::sync::oneshot::channel();
    shared.changes.try_send(Change { id: id.clone(), embedding, reply })?;
    replied.await.map_err(|_| ApiError::stopping())??;
    Ok(json(&ActionReply { id }))
}
