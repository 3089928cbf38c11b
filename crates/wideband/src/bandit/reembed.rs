//! A new embedding model for a catalog.

use super::{Bandit, OwnActions, Prior};
use crate::error::{Result, ensure, invalid};
use crate::item::{ItemKey, KeyChange};
use crate::model::auto::Auto;
use crate::model::auto::reembed::{Affine, Reembedding};
use crate::model::auto::sources::prior;
use crate::model::{Changed, Learner};
use crate::space::live::LiveCatalog;
use crate::{Action, Catalog, Decision, Matrix};
use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::sync::Arc;

/// The embedding model that a bandit has changed to, and the way to it from the one before.
#[derive(Serialize, Deserialize)]
pub(crate) struct EmbeddingModel {
    /// The fingerprint of the first catalog that had it.
    pub name: String,
    earlier_name: Option<String>,
    from_earlier: Affine,
    /// Whether contexts changed along with the embeddings.
    contexts_follow: bool,
}

impl EmbeddingModel {
    /// The length of the contexts that can be converted.
    pub fn earlier_context_dim(&self) -> Option<usize> {
        self.contexts_follow.then(|| self.from_earlier.input_dim())
    }
}

impl Bandit {
    /// Takes a catalog with other embeddings, of any length, and keeps what was learned. Items are matched by id, and
    /// keep their attributes unless the new catalog has its own. Earlier decisions can still be learned.
    ///
    /// `prior` replaces the prior. It may be `None` if there is none or it is the identity, which stays. `context_dim`
    /// is by default the prior's, or else as it was. It needs the default recipe.
    pub fn reembed(&mut self, catalog: &Catalog, prior: Option<Prior>, context_dim: Option<usize>) -> Result<()> {
        let old = self.own_actions.require_catalog("reembed")?.clone();
        let Learner::Auto(model) = &self.learner else { return Err(invalid!("reembed needs the default recipe")) };
        ensure!(catalog.has_embeddings(), "reembed needs a catalog that has embeddings");
        let prior = match (prior, &model.sources.prior) {
            (None, prior::Prior::Identity) => Some(Prior::Identity),
            (None, prior::Prior::Matrix(_)) => return Err(invalid!("reembed needs a prior for the new embeddings")),
            (prior, _) => prior,
        };
        let (dim, table) = (catalog.dim(), &catalog.table);
        let context_dim =
            context_dim.or(prior.as_ref().map(|prior| prior.context_dim(dim))).unwrap_or(self.context_dim);
        self.settings.check_size(dim, context_dim)?;
        let prior = prior.map(|prior| prior.matrix(dim, context_dim)).transpose()?;
        let prior = prior::Prior::new(prior.as_ref().map_or(&[], Matrix::as_slice), dim);
        let old_rows: Vec<Option<u32>> = table.alive().iter().map(|row| old.table.find(&table.id(row))).collect();
        ensure!(
            old_rows.iter().any(Option::is_some),
            "the new catalog has none of the bandit's ids, such as {}; reembed matches items by id",
            old.table.id(0)
        );

        let catalog = match (old.table.base.approximation, table.base.approximation) {
            (Some(approximation), None) => catalog.clone().approximated(approximation),
            _ => catalog.clone(),
        };
        let mut new = LiveCatalog::new(&catalog, self.settings.policy.need(), true);
        new.inherit_attributes(&old, &old_rows);
        let (mut model, contexts_follow) = (model.clone(), model.contexts_follow(&prior));
        self.move_keys(&old, &new, &old_rows, &mut model);
        let pair = |(row, old_row): (u32, &Option<u32>)| Some((old.table.row((*old_row)?), table.row(row)));
        let pairs: Vec<_> = (0..).zip(&old_rows).filter_map(pair).collect();
        let (had_prior, items) = (self.has_prior(), self.items_of(&new));
        let to = Reembedding { pairs: &pairs, items: Some(&items), dim, prior, context_dim, seed: self.settings.seed };
        let from_earlier = model.reembed(to);

        let (name, earlier_name) = (format!("{:016x}", table.fingerprint()), self.embedding_model().map(str::to_owned));
        let embedding_model = EmbeddingModel { name, earlier_name, from_earlier, contexts_follow };
        Arc::make_mut(&mut self.schema).earlier_dim = embedding_model.earlier_context_dim();
        self.embedding_model = Some(Arc::new(embedding_model));
        (self.own_actions, self.learner) = (OwnActions::Catalog(new), Learner::Auto(model));
        let (has_prior, is_resized) = (self.has_prior(), context_dim != self.context_dim);
        let schema = Arc::make_mut(&mut self.schema);
        schema.guards_prior |= has_prior && (is_resized || !had_prior);
        if is_resized {
            schema.positions.clear();
        }
        (self.dim, self.context_dim, self.has_embeddings) = (dim, context_dim, true);
        self.renew_offsets(Changed::All, &[]);
        Ok(())
    }

    /// Gives each row of the new catalog the keys of its id. Copies are those of the new embeddings.
    fn move_keys(&mut self, old: &LiveCatalog, new: &LiveCatalog, old_rows: &[Option<u32>], model: &mut Auto) {
        let (mut keys, mut taken) = (Vec::<ItemKey>::new(), HashSet::default());
        let staying: HashSet<u32> = old_rows.iter().flatten().copied().collect();
        for row in old.table.alive().iter().filter(|row| !staying.contains(row)) {
            self.exploration.trials.end(self.keys.of_row(&old.table, row));
        }
        for (row, old_row) in (0..).zip(old_rows) {
            let known = old_row
                .map(|row| self.keys.of_row(&old.table, row))
                .or_else(|| self.keys.take_loose(&new.table.id(row)));
            let mut key = known.unwrap_or_else(|| self.keys.for_new_item());
            let leader = if self.keys.separate_copies { row } else { new.table.leader(row) };
            if leader != row {
                self.exploration.trials.end(key);
                key.shared = keys[leader as usize].shared;
            } else if !taken.insert(key.shared) {
                let from = std::mem::replace(&mut key.shared, self.keys.unused());
                model.sources.follow_keys(KeyChange::Split { from, to: key.shared });
            } else if known.is_none() {
                self.exploration.trials.start(key);
            }
            keys.push(key);
        }
        self.keys.place_all(&new.table, (0..).zip(keys));
    }

    /// Whether it has only ever had candidates with ids and no embeddings, and would take embeddings of any length.
    pub(super) fn awaits_embeddings(&self) -> bool {
        !self.has_embeddings && matches!(self.own_actions, OwnActions::PerRequest)
    }

    pub(super) fn take_first_embeddings(&mut self, dim: usize) {
        if let Learner::Auto(model) = &mut self.learner {
            let (context_dim, seed) = (self.context_dim, self.settings.seed);
            model.reembed(Reembedding { pairs: &[], items: None, dim, prior: prior::Prior::None, context_dim, seed });
            (self.dim, self.has_embeddings) = (dim, true);
        }
    }

    /// Names the embedding model, unless the bandit still has its first.
    #[doc(hidden)]
    pub fn embedding_model(&self) -> Option<&str> {
        self.embedding_model.as_ref().map(|model| model.name.as_str())
    }

    /// The best guess of today's embedding from one of the embedding model with this name, if that came just before.
    #[doc(hidden)]
    pub fn converted_embedding(&self, name: Option<&str>, embedding: &[f32]) -> Option<Vec<f32>> {
        let model = self.embedding_model.as_ref().filter(|model| model.earlier_name.as_deref() == name)?;
        (embedding.len() == model.from_earlier.input_dim()).then(|| model.from_earlier.embedding(embedding))
    }

    /// The same for a context of the model before, where contexts changed along with the embeddings.
    pub(super) fn converted_context(&self, context: &[f32]) -> Option<Vec<f32>> {
        let model = self.embedding_model.as_ref().filter(|model| model.contexts_follow)?;
        (context.len() == model.from_earlier.input_dim()).then(|| model.from_earlier.context(context))
    }

    /// A decision that was made before `reembed`, with today's embeddings and context.
    pub(super) fn with_own_embeddings<'a>(&self, decision: &'a Decision) -> Cow<'a, Decision> {
        let name = decision.embedding_model.as_deref();
        // Only our own records name their embedding model. Another log's events are taken to be of today's.
        let is_record = decision.embeddings.is_some() || !decision.predictions.is_empty();
        let is_older = is_record
            || decision.context.len() != self.context_dim && self.converted_context(&decision.context).is_some();
        let Some(model) = self.embedding_model.as_ref().filter(|model| is_older && name != Some(&model.name)) else {
            return Cow::Borrowed(decision);
        };
        // An embedding that cannot be converted counts as the usual one.
        let converted =
            |old: &[f32]| self.converted_embedding(name, old).unwrap_or_else(|| self.learner.usual_embedding());
        let own =
            |(action, old): (&Action, &[f32])| self.embedding(action).map_or_else(|| converted(old), <[f32]>::to_vec);
        let decoded = decision.coded_embeddings.as_ref().and_then(|coded| coded.decode(decision.actions.len()));
        let shown = decision.embeddings.as_ref().or(decoded.as_ref());
        let rows = shown.map(|rows| decision.actions.iter().zip(rows.iter()).map(own).collect::<Vec<_>>());
        let candidates = decision.candidates.as_ref().map(|rows| rows.iter().map(converted).collect::<Vec<_>>());
        let is_previous = model.earlier_name.as_deref() == name;
        let context = match self.converted_context(&decision.context).filter(|_| is_previous) {
            Some(context) => context,
            None if decision.context.len() == self.context_dim && !model.contexts_follow => decision.context.clone(),
            // Its items, slots and user are still learned.
            None => vec![0.0; self.context_dim],
        };
        let [embeddings, candidates] = [rows, candidates].map(|rows| Matrix::from_rows(&rows?).ok());
        let embedding_model = Some(model.name.clone());
        Cow::Owned(Decision {
            context,
            embeddings,
            candidates,
            coded_embeddings: None,
            embedding_model,
            ..decision.clone()
        })
    }
}
