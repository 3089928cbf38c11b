//! Changing a bandit's catalog, all at once or not at all.

use super::Refusal;
use crate::store::{CatalogChange, Item};
use std::collections::{BTreeMap, BTreeSet};
use wideband::{Action, AttributeValue, Attributes, Bandit, Error, Matrix, Result};

/// For each attribute, the ids to set it for and their values.
type Columns<'a> = BTreeMap<&'a str, (Vec<Action>, Vec<AttributeValue>)>;

fn has(bandit: &Bandit, id: &Action) -> bool {
    bandit.embedding(id).is_some()
}

pub fn apply(bandit: &mut Bandit, change: &CatalogChange) -> Result<(), Refusal> {
    let adds_bare_ids = !bandit.has_embeddings() && !change.must_exist;
    let (upserted, others): (Vec<&Item>, Vec<&Item>) =
        change.items.iter().partition(|item| adds_bare_ids || item.embedding().is_some());
    let mut needed = others.iter().map(|item| &item.id).chain(change.remove.iter().filter(|_| change.must_exist));
    if let Some(id) = needed.find(|id| !has(bandit, id)) {
        return Err(Refusal::NoAction(id.clone()));
    }
    let ids: Vec<Action> = upserted.iter().map(|item| item.id.clone()).collect();
    let values: Vec<f32> = upserted.iter().filter_map(|item| item.embedding()).flatten().collect();
    let mut columns = Columns::new();
    for item in &change.items {
        for (name, value) in &item.attributes {
            let (ids, values) = columns.entry(name).or_default();
            ids.push(item.id.clone());
            values.push(value.clone());
        }
    }
    // An attribute of the wrong type would show only after an earlier step had been taken.
    let may_fail_midway = columns.len() + usize::from(!ids.is_empty()) > 1;
    let mut draft = may_fail_midway.then(|| bandit.snapshot());
    let target = draft.as_mut().unwrap_or(bandit);
    upsert(target, &ids, values)?;
    set_attributes(target, columns)?;
    remove(target, change.remove.iter().filter(|id| has(target, id)).cloned().collect())?;
    if let Some(draft) = draft {
        *bandit = draft;
    }
    Ok(())
}

/// Whether a `reembed` gave `incoming` its embeddings, or `outgoing` its own in place of those of `incoming`.
pub fn is_reembedded(outgoing: &Bandit, incoming: &Bandit) -> bool {
    if outgoing.embedding_model() == incoming.embedding_model() {
        return false;
    }
    let Some(ids) = incoming.ids() else { return false };
    let is_earlier = || outgoing.converted_embedding(incoming.embedding_model(), &vec![0.0; incoming.dim()]).is_some();
    // A model that was made anew on the same embeddings has no name for them.
    let is_same = || 2 * ids.iter().filter(|id| outgoing.embedding(id) == incoming.embedding(id)).count() > ids.len();
    (incoming.embedding_model().is_some() || is_earlier()) && !is_same()
}

/// Gives `target` the items, embeddings and attributes of `source`. It keeps what it had learned of each item. If it
/// `is_reembedded` it keeps its embeddings too, and converts those that it lacks.
pub fn copy(source: &Bandit, target: &mut Bandit, is_reembedded: bool) -> Result<()> {
    let (Some(ids), Some(own_ids)) = (source.ids(), target.ids()) else { return Ok(()) };
    let differs =
        |id: &&Action| if is_reembedded { !has(target, id) } else { source.embedding(id) != target.embedding(id) };
    let (differing, mut values): (Vec<Action>, _) = (ids.iter().filter(differs).cloned().collect(), Vec::new());
    for id in differing.iter().filter(|_| target.has_embeddings()) {
        let embedding = source.embedding(id).unwrap_or_default();
        if !is_reembedded {
            values.extend_from_slice(embedding);
            continue;
        }
        values.extend(target.converted_embedding(source.embedding_model(), embedding).ok_or_else(|| {
            Error::Invalid(format!(
                "the model has other embeddings than the one in service, and none for {} of its actions, such as {id}; \
                 remove those from the service, or add them to the model",
                differing.len()
            ))
        })?);
    }
    upsert(target, &differing, values)?;
    let names: BTreeSet<String> =
        source.attribute_names().into_iter().chain(target.attribute_names()).map(str::to_owned).collect();
    let mut columns: Columns = names.iter().map(|name| (name.as_str(), Default::default())).collect();
    for id in ids.iter().filter(|_| !names.is_empty()) {
        let (wanted, present) = (source.attributes(id).unwrap_or_default(), target.attributes(id).unwrap_or_default());
        for (name, (ids, values)) in columns.iter_mut().filter(|(name, _)| wanted.get(*name) != present.get(*name)) {
            ids.push(id.clone());
            values.push(wanted.get(name).copied().cloned().unwrap_or_default());
        }
    }
    set_attributes(target, columns)?;
    remove(target, own_ids.into_iter().filter(|id| !has(source, id)).collect())
}

fn upsert(bandit: &mut Bandit, ids: &[Action], values: Vec<f32>) -> Result<()> {
    match (ids.is_empty(), bandit.has_embeddings()) {
        (true, _) => Ok(()),
        (false, true) => bandit.upsert(ids, &Matrix::new(values, bandit.dim())?),
        (false, false) => bandit.upsert_ids(ids, &Attributes::new()),
    }
}

fn set_attributes(bandit: &mut Bandit, columns: Columns) -> Result<()> {
    columns
        .into_iter()
        .try_for_each(|(name, (ids, values))| bandit.set_attributes(&ids, &Attributes::new().with(name, values)))
}

fn remove(bandit: &mut Bandit, ids: Vec<Action>) -> Result<()> {
    if ids.is_empty() { Ok(()) } else { bandit.remove(&ids) }
}
