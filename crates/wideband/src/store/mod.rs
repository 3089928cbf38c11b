//! Saving and loading a bandit. `docs/model-folder.md` describes the format.
//!
//! [`v1`], [`v2`] and [`v3`] are what each format version has on disk. A change to a released one needs a new version, a
//! step in [`migrate`] and a fixture.

mod catalog;
mod file;
mod folder;
mod form;
mod lock;
mod manifest;
mod migrate;
mod parts;
mod v1;
mod v2;
mod v3;

use crate::bandit::OwnActions;
use crate::bandit::items::Items;
use crate::error::{Error, Result, ensure, invalid};
use crate::model::{Learner, SharedModel};
use crate::schema::Schema;
use crate::{ActionSpace, Bandit, Model, mapped};
use file::{ALIGN, Draft, Opened, corrupt};
use form::Form;
pub use lock::WriteLock;
use manifest::Manifest;
use serde::Serialize;
use std::path::Path;
use std::sync::{Arc, RwLock};

/// The newest version of the model format, which is the one that is written.
const FORMAT_VERSION: u32 = 3;
/// The data files, in the manifest's order. A bandit without a catalog has only the first.
const ROLES: [&str; 3] = ["state", "catalog", "changes"];
/// How [`crate::Features`] hashes names, so that a later scheme can leave saved models on this one.
const FEATURE_HASH: &str = "xxh3-two-positions";

fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(|error| invalid!("the bandit is too large to save: {error}"))
}

impl Bandit {
    /// Saves to a folder, atomically: after a crash it holds the old bandit or the new one, whole. An unchanged
    /// catalog is not written again. Your own model or action space is not saved. A folder that a server or a
    /// command is working on is refused.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        ensure!(!folder.as_os_str().is_empty(), "the folder's name is empty");
        std::fs::create_dir_all(folder).map_err(|error| Error::io(folder, error))?;
        WriteLock::share(folder)?.save(self)
    }

    /// Opens a saved bandit, which goes on exactly as the original would have. The catalog is memory-mapped.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self> {
        Loader::new().load(folder)
    }

    /// What [`Self::save`] writes, as one string of bytes for [`Loader::load_bytes`].
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.parts()?
            .iter()
            .try_for_each(|part| part.write(&mut bytes))
            .map_err(|error| Error::io(IN_MEMORY, error))?;
        Ok(bytes)
    }

    fn drafts(&self) -> Result<Vec<Draft<'_>>> {
        let state = v3::State {
            settings: self.settings.clone(),
            dim: self.dim,
            context_dim: self.context_dim,
            feature_hash: FEATURE_HASH.into(),
            schema: Form::of(&*self.schema),
            guards_prior: self.schema.guards_prior,
            leads: self.schema.leads.clone(),
            keys: self.keys.clone(),
            histories: self.histories.clone(),
            exploration: self.exploration.clone(),
            embedding_model: self.embedding_model.clone(),
            remote: self.remote.clone(),
            has_embeddings: self.has_embeddings,
            decisions: self.decisions(),
            updates: self.updates,
            learned: self.learned.clone(),
            annotation: self.annotation.clone(),
            learner: match &self.learner {
                Learner::Auto(auto) => v3::Learner::Auto(auto.clone()),
                Learner::Paper(paper) => v3::Learner::Paper(Box::new(Form::of(&**paper))),
                Learner::Newton(newton, tally) => v3::Learner::Newton(Form::of(newton), Form::of(tally)),
                Learner::Custom(_, tally) => v3::Learner::Custom(Form::of(tally)),
            },
            actions: match &self.own_actions {
                OwnActions::Catalog(catalog) => v2::Actions::Catalog { offset_peaks: catalog.offsets.peaks().to_vec() },
                OwnActions::Argmax { builtin, spanner, .. } => {
                    v2::Actions::Argmax { builtin: builtin.clone(), spanner: spanner.as_deref().map(Form::of) }
                }
                OwnActions::PerRequest => v2::Actions::PerRequest,
            },
        };
        let state = Draft { role: "state", identity: None, sections: vec![("state", encode(&state)?.into())] };
        let catalog = self.own_actions.catalog().map(catalog::drafts).transpose()?;
        Ok(std::iter::once(state).chain(catalog.into_iter().flatten()).collect())
    }
}

/// Stands for a path in errors about [`Bandit::to_bytes`].
const IN_MEMORY: &str = "the serialised bandit";

/// Loads a bandit that needs more than [`Bandit::load`] offers.
#[derive(Default)]
#[must_use]
pub struct Loader {
    model: Option<SharedModel>,
    space: Option<Arc<dyn ActionSpace>>,
    trust_catalog: bool,
}

impl Loader {
    /// A loader that acts as [`Bandit::load`] does.
    pub fn new() -> Self {
        Self::default()
    }

    /// Your own model, for a bandit that was saved with one.
    pub fn custom_model(self, model: impl Model + 'static) -> Self {
        Self { model: Some(Arc::new(RwLock::new(model))), ..self }
    }

    /// Your own action space, for a bandit that was saved with one.
    pub fn custom_space(self, space: impl ActionSpace + 'static) -> Self {
        Self { space: Some(Arc::new(space)), ..self }
    }

    /// Whether to read the embeddings to check them, as is the default. Without that, any catalog opens at once.
    pub fn verify(self, verify: bool) -> Self {
        Self { trust_catalog: !verify, ..self }
    }

    /// Opens a folder that [`Bandit::save`] wrote.
    pub fn load(self, folder: impl AsRef<Path>) -> Result<Bandit> {
        let files = folder::load(folder.as_ref(), !self.trust_catalog)?;
        self.assemble(folder.as_ref(), &files)
    }

    /// Opens what [`Bandit::to_bytes`] returned.
    pub fn load_bytes(self, bytes: &[u8]) -> Result<Bandit> {
        let (path, length) = (Path::new(IN_MEMORY), bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len()));
        let manifest = Manifest::parse(&bytes[..length], path)?;
        let map = mapped::map_copy(bytes).map_err(|error| Error::io(path, error))?;
        let mut end = (length + 1).next_multiple_of(ALIGN).min(bytes.len());
        let open = |entry: &file::Entry| {
            let start = end;
            end = start.saturating_add(entry.bytes as usize).min(bytes.len());
            Opened::new(path.to_owned(), map.clone(), start..end, entry, manifest.format_version, !self.trust_catalog)
        };
        let files = manifest.files.iter().map(open).collect::<Result<Vec<_>>>()?;
        self.assemble(path, &files)
    }

    fn assemble(self, path: &Path, files: &[Opened]) -> Result<Bandit> {
        let file =
            |index: usize| files.get(index).ok_or_else(|| corrupt(path, format!("it has no {} file", ROLES[index])));
        let mut catalog = (files.len() > 1).then(|| catalog::load(file(1)?, file(2)?)).transpose()?;
        let mut state: v3::State = match file(0)? {
            old @ Opened { version: 1, .. } => migrate::from_v1(old.decode("state")?, catalog.as_ref()),
            old @ Opened { version: 2, .. } => migrate::from_v2(old.decode("state")?, catalog.as_ref()),
            file => file.decode("state")?,
        };
        state.keys.index_loose_ids();
        let place = path.display();
        ensure!(state.feature_hash == FEATURE_HASH, "{place} hashes features in an unknown way; upgrade wideband");
        crate::matrix::check_dim(state.dim)?;
        let learner = match (state.learner, self.model) {
            (v3::Learner::Auto(mut auto), None) => {
                auto.arrange();
                Learner::Auto(auto)
            }
            (v3::Learner::Paper(paper), None) => Learner::Paper(Box::new(paper.restore())),
            (v3::Learner::Newton(newton, tally), None) => Learner::Newton(newton.restore(), tally.restore()),
            (v3::Learner::Custom(tally), Some(model)) => Learner::Custom(model, tally.restore()),
            (_, None) => return Err(invalid!("{place} was saved with your own model, which must be given to load it")),
            (_, Some(_)) => return Err(invalid!("{place} has a built-in model, so it cannot take your own")),
        };
        let own_space = matches!(state.actions, v2::Actions::Argmax { builtin: None, .. });
        ensure!(own_space || self.space.is_none(), "{place} has its own actions, so it cannot take an action space");
        let mut peaks = Vec::new();
        let own_actions = match state.actions {
            v2::Actions::Catalog { offset_peaks } => {
                peaks = offset_peaks;
                OwnActions::Catalog(catalog.take().ok_or_else(|| corrupt(path, "it has no catalog file"))?)
            }
            v2::Actions::Argmax { builtin, spanner } => {
                let space = self.space.or_else(|| Some(Arc::new(builtin.clone()?)));
                let space = space.ok_or_else(|| {
                    invalid!("{place} was saved with your own action space, which must be given to load it")
                })?;
                ensure!(
                    space.dim() == state.dim,
                    "the action space has dim {}, but {place} needs {}",
                    space.dim(),
                    state.dim
                );
                OwnActions::Argmax { space, builtin, spanner: spanner.map(|spanner| Arc::new(spanner.restore())) }
            }
            v2::Actions::PerRequest => OwnActions::PerRequest,
        };
        let earlier_dim = state.embedding_model.as_ref().and_then(|model| model.earlier_context_dim());
        let mut bandit = Bandit {
            own_actions,
            learner,
            keys: state.keys,
            histories: state.histories,
            exploration: state.exploration,
            embedding_model: state.embedding_model,
            remote: state.remote,
            settings: state.settings,
            dim: state.dim,
            context_dim: state.context_dim,
            schema: Arc::new(Schema {
                guards_prior: state.guards_prior,
                leads: state.leads,
                earlier_dim,
                ..state.schema.restore()
            }),
            has_embeddings: state.has_embeddings,
            decisions: Arc::new(state.decisions.into()),
            counters: Arc::default(),
            updates: state.updates,
            learned: state.learned,
            annotation: state.annotation,
        };
        bandit.remote.iter_mut().try_for_each(|remote| remote.reopen())?;
        if let (Learner::Auto(auto), Some(catalog)) = (&mut bandit.learner, bandit.own_actions.catalog()) {
            auto.take_reach(&Items { catalog, keys: &bandit.keys, histories: &bandit.histories });
        }
        if !peaks.is_empty() {
            bandit.offset_all_rows(peaks);
        }
        Ok(bandit)
    }
}
