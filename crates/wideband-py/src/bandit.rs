use crate::attributes::{self, Columns};
use crate::callbacks::{OwnModel, OwnSpace};
use crate::catalog::{Catalog, Matrix, Space};
use crate::convert::{self, actions_to_python, from_arguments, to_json};
use crate::decision::Decision;
use crate::forks::{Call, Calls};
use crate::request::{self, Asked};
use crate::retriever::AnyRetriever;
use crate::tables::data;
use crate::threads::detached;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyUserWarning;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use serde_json::json;
use std::cell::RefCell;
use std::sync::{PoisonError, RwLock};
use std::{ffi::CString, path::PathBuf};
use wideband::{Actions, Error, Loader, Parts, Prior, Request, Result};

thread_local! {
    /// The bandits that this thread is inside of, and so must not lock again from a callback.
    static ENTERED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

struct Entered;

impl Drop for Entered {
    fn drop(&mut self) {
        ENTERED.with_borrow_mut(Vec::pop);
    }
}

/// The lock is only ever taken without the GIL, because a callback under the lock needs the GIL.
#[pyclass(frozen, module = "wideband._native")]
pub struct Bandit {
    inner: RwLock<wideband::Bandit>,
    calls: Calls,
}

pub fn prior(prior: &Bound<PyAny>) -> Prior {
    prior.cast::<Matrix>().map_or(Prior::Identity, |matrix| matrix.get().0.clone().into())
}

fn warn(py: Python, warnings: Vec<String>) -> PyResult<()> {
    warnings.into_iter().try_for_each(|warning| {
        PyErr::warn(py, &py.get_type::<PyUserWarning>(), &CString::new(warning.replace('\0', ""))?, 2)
    })
}

impl Bandit {
    fn wrap(bandit: wideband::Bandit) -> Self {
        Self { inner: RwLock::new(bandit), calls: Calls::default() }
    }

    fn enter(&self) -> Result<(Entered, Call<'_>)> {
        let address = std::ptr::from_ref(self) as usize;
        if ENTERED.with_borrow(|entered| entered.contains(&address)) {
            return Err(Error::Callback("a bandit cannot be used from its own model or action space".into()));
        }
        let call = self.calls.enter()?;
        ENTERED.with_borrow_mut(|entered| entered.push(address));
        Ok((Entered, call))
    }

    pub fn read<R: Send>(&self, py: Python, work: impl FnOnce(&wideband::Bandit) -> Result<R> + Send) -> PyResult<R> {
        detached(py, || {
            self.enter().and_then(|_entered| work(&self.inner.read().unwrap_or_else(PoisonError::into_inner)))
        })
    }

    /// Warns of what the model makes of a request's named features.
    fn checked(&self, py: Python, read: wideband_io::Context) -> PyResult<wideband_io::Context> {
        let Request { context, features, placement, .. } = &read.request;
        if context.named.is_some() || features.is_some() || placement.is_some() {
            warn(py, self.read(py, |bandit| Ok(bandit.check_request(&read.request)))?)?;
        }
        Ok(read)
    }

    fn write<R: Send>(&self, py: Python, work: impl FnOnce(&mut wideband::Bandit) -> Result<R> + Send) -> PyResult<R> {
        detached(py, || {
            self.enter().and_then(|_entered| work(&mut self.inner.write().unwrap_or_else(PoisonError::into_inner)))
        })
    }
}

#[pymethods]
impl Bandit {
    /// `actions` is a catalog, a built-in space, the length of each request's embeddings, a retriever, the user's own space, or
    /// `None` for candidates with ids.
    #[new]
    fn new(
        actions: &Bound<PyAny>,
        context_dim: usize,
        settings: &str,
        start: Option<&Bound<PyAny>>,
        model: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let source = match (actions.cast::<Catalog>(), actions.cast::<Space>(), actions.extract()) {
            _ if actions.is_none() => Actions::candidates_with_ids(),
            (Ok(catalog), ..) => catalog.get().0.clone().into(),
            (_, Ok(space), _) => space.get().0.clone().into(),
            (.., Ok(dim)) => Actions::per_request(dim),
            _ => match AnyRetriever::new(actions)? {
                Some(retriever) => Actions::retriever(retriever),
                None => Actions::custom(OwnSpace::new(actions)?),
            },
        };
        let mut builder = wideband::Bandit::builder(source, context_dim).settings(from_arguments(settings)?);
        if let Some(start) = start {
            builder = builder.prior(prior(start));
        }
        if let Some(model) = model {
            builder = builder.custom_model(OwnModel(model));
        }
        detached(actions.py(), || builder.build()).map(Self::wrap)
    }

    /// `source` is a folder or what `to_bytes` returned.
    #[staticmethod]
    fn load(
        source: &Bound<PyAny>,
        model: Option<Py<PyAny>>,
        space: Option<&Bound<PyAny>>,
        verify: bool,
    ) -> PyResult<Self> {
        wideband_serve::PgVector::register();
        let mut loader = Loader::new().verify(verify);
        if let Some(model) = model {
            loader = loader.custom_model(OwnModel(model));
        }
        if let Some(space) = space {
            loader = loader.custom_space(OwnSpace::new(space)?);
        }
        if let Ok(bytes) = source.cast::<PyBytes>().map(PyBytesMethods::as_bytes) {
            return detached(source.py(), || loader.load_bytes(bytes)).map(Self::wrap);
        }
        let folder: PathBuf = source.extract()?;
        detached(source.py(), || loader.load(folder)).map(Self::wrap)
    }

    #[getter]
    fn context_dim(&self, py: Python) -> PyResult<usize> {
        self.read(py, |bandit| Ok(bandit.context_dim()))
    }

    fn decide(&self, py: Python, asked: Asked) -> PyResult<Decision> {
        let read = self.checked(py, asked.read()?)?;
        let mut decision = self.read(py, |bandit| Ok(bandit.decide_request(&read.request)?))?;
        read.complete(&mut decision);
        Ok(Decision(decision))
    }

    fn decide_batch(&self, py: Python, batch: Vec<Asked>) -> PyResult<Vec<Decision>> {
        let mut read = batch.iter().map(|asked| self.checked(py, asked.read()?)).collect::<PyResult<Vec<_>>>()?;
        let requests: Vec<Request> = read.iter_mut().map(|read| std::mem::take(&mut read.request)).collect();
        let mut decisions = self.read(py, |bandit| bandit.decide_batch(&requests))?;
        read.into_iter().zip(&mut decisions).for_each(|(read, decision)| read.complete(decision));
        Ok(decisions.into_iter().map(Decision).collect())
    }

    fn rank<'py>(&self, py: Python<'py>, asked: Asked) -> PyResult<(Vec<Bound<'py, PyAny>>, Vec<f64>)> {
        let request = self.checked(py, asked.read()?)?.request;
        let ranking = self.read(py, |bandit| bandit.ranking(request))?;
        Ok((actions_to_python(py, &ranking.actions)?, ranking.rewards))
    }

    fn predict<'py>(
        &self,
        py: Python<'py>,
        asked: Asked,
        actions: Vec<Bound<PyAny>>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let request = self.checked(py, asked.read()?)?.request;
        let actions = actions.iter().map(convert::action).collect::<PyResult<Vec<_>>>()?;
        Ok(PyArray1::from_vec(py, self.read(py, |bandit| bandit.predict(request, &actions))?))
    }

    fn explain(&self, py: Python, asked: Asked, actions: Vec<Bound<PyAny>>) -> PyResult<Vec<Parts>> {
        let request = self.checked(py, asked.read()?)?.request;
        let actions = actions.iter().map(convert::action).collect::<PyResult<Vec<_>>>()?;
        self.read(py, |bandit| bandit.explain(request, &actions))
    }

    /// Returns how many items the new catalog lacks.
    fn reembed(
        &self,
        py: Python,
        catalog: &Catalog,
        start: Option<&Bound<PyAny>>,
        context_dim: Option<usize>,
    ) -> PyResult<usize> {
        let start = start.map(prior);
        self.write(py, |bandit| {
            let old_ids = bandit.ids().unwrap_or_default();
            bandit.reembed(&catalog.0, start, context_dim)?;
            Ok(old_ids.iter().filter(|id| bandit.embedding(id).is_none()).count())
        })
    }

    /// `changes` are some of the settings, as JSON.
    fn configure(&self, py: Python, changes: &str) -> PyResult<()> {
        let mut settings = self.read(py, |bandit| Ok(json!(bandit.settings())))?;
        for (name, value) in convert::from_json::<serde_json::Map<_, _>>(changes)? {
            settings[name] = value;
        }
        let settings = from_arguments(&settings.to_string())?;
        self.write(py, |bandit| bandit.configure(settings))
    }

    fn forget(&self, py: Python, user: &Bound<PyAny>) -> PyResult<bool> {
        let user = convert::user(user)?;
        self.write(py, |bandit| Ok(bandit.forget(user)))
    }

    fn learn(&self, py: Python, decision: &Decision, rewards: Vec<f64>) -> PyResult<()> {
        self.write(py, |bandit| bandit.learn_slate(&decision.0, &rewards))
    }

    fn revise(&self, py: Python, decision: &Decision, old: Vec<f64>, new: Vec<f64>) -> PyResult<()> {
        self.write(py, |bandit| bandit.revise(&decision.0, &old, &new))
    }

    fn set_retriever(&self, retriever: &Bound<PyAny>) -> PyResult<()> {
        let own = AnyRetriever::new(retriever)?.ok_or_else(|| convert::plain_error("it is no retriever".to_owned()))?;
        self.write(retriever.py(), |bandit| bandit.set_retriever(own))
    }

    /// Returns how many rows were added and passed over.
    fn add_interactions(&self, py: Python, users: &Bound<PyAny>, items: &Bound<PyAny>) -> PyResult<(usize, usize)> {
        let users: Vec<u64> = match users.extract::<PyReadonlyArray1<i64>>() {
            Ok(users) => users.as_slice()?.iter().map(|&user| wideband::User::Int(user).key()).collect(),
            Err(_) => users.try_iter()?.map(|user| Ok(convert::user(&user?)?.key())).collect::<PyResult<_>>()?,
        };
        let items = convert::ids(items)?;
        let outcome =
            self.write(py, |bandit| bandit.add_keyed_interactions(users.into_iter().zip(items.iter().cloned())))?;
        Ok((outcome.added, outcome.unknown))
    }

    /// The same from a table, and the reader's warnings.
    fn add_table(
        &self,
        table: &Bound<PyAny>,
        min_reward: Option<f64>,
        options: &str,
    ) -> PyResult<((usize, usize), Vec<String>)> {
        let (py, source, options) = (table.py(), data(table)?, from_arguments(options)?);
        let table = detached(py, || wideband_io::read_interactions(source, &options, min_reward))?;
        let outcome =
            self.write(py, |bandit| bandit.add_keyed_interactions(wideband_io::keyed_rows(&table, bandit)))?;
        Ok(((outcome.added, outcome.unknown), crate::files::warnings(table.description)))
    }

    fn learn_batch(&self, py: Python, decisions: Vec<Bound<Decision>>) -> PyResult<()> {
        let decisions: Vec<_> = decisions.iter().map(|decision| decision.get().0.clone()).collect();
        self.write(py, |bandit| bandit.learn_batch(&decisions))
    }

    fn learn_labels(&self, py: Python, contexts: Vec<Bound<PyAny>>, labels: Vec<Bound<PyAny>>) -> PyResult<()> {
        let drops_names = std::cell::Cell::new(false);
        let vector = |given| {
            let wideband::Context { vector, named, .. } = self.checked(py, request::context(given)?)?.request.context;
            if let Some(named) = named.as_ref().filter(|_| !drops_names.get()) {
                drops_names.set(self.read(py, |bandit| Ok(bandit.reads_beside(named)))?);
            }
            let made = || self.read(py, |bandit| bandit.context(&named.unwrap_or_default()));
            vector.map_or_else(made, |vector| Ok(vector.into_owned()))
        };
        let contexts = contexts.iter().map(vector).collect::<PyResult<Vec<_>>>()?;
        if drops_names.get() {
            warn(py, vec!["with a prior, learn_labels reads only the vector of a context and not its named features, which are learned from rewards".into()])?;
        }
        let labels = labels.iter().map(|ids| Ok(convert::ids(ids)?.to_vec())).collect::<PyResult<Vec<_>>>()?;
        self.write(py, |bandit| bandit.learn_labels(&wideband::Matrix::from_rows(&contexts)?, &labels))
    }

    /// Returns the number of events with a reward, and the warnings.
    fn learn_log(&self, py: Python, log: &Bound<PyAny>, options: &str) -> PyResult<(u64, Vec<String>)> {
        let (log, options) = (data(log)?, crate::files::log_options(options)?);
        let visited = self.write(py, |bandit| wideband_io::learn_log(bandit, log, &options))?;
        Ok((visited.rewarded_events, crate::files::warnings(visited.description)))
    }

    fn upsert(&self, py: Python, ids: &Bound<PyAny>, embeddings: Option<&Matrix>, attributes: Columns) -> PyResult<()> {
        let (ids, attributes) = (convert::ids(ids)?, attributes::from_columns(attributes)?);
        self.write(py, |bandit| match embeddings {
            Some(embeddings) => bandit.upsert_with_attributes(&ids, &embeddings.0, &attributes),
            None => bandit.upsert_ids(&ids, &attributes),
        })?;
        self.check_catalog(py)
    }

    fn check_catalog(&self, py: Python) -> PyResult<()> {
        warn(py, self.read(py, |bandit| Ok(bandit.check_catalog()))?)
    }

    fn outliers(&self, py: Python) -> PyResult<String> {
        self.read(py, |bandit| Ok(json!(bandit.outliers()).to_string()))
    }

    fn set_attributes(&self, py: Python, ids: &Bound<PyAny>, attributes: Columns) -> PyResult<()> {
        let (ids, attributes) = (convert::ids(ids)?, attributes::from_columns(attributes)?);
        self.write(py, |bandit| bandit.set_attributes(&ids, &attributes))
    }

    /// As JSON, and null for an id that is not in the catalog.
    fn attributes(&self, py: Python, id: &Bound<PyAny>) -> PyResult<String> {
        let id = convert::id(id)?;
        self.read(py, |bandit| Ok(json!(bandit.attributes(&id)).to_string()))
    }

    fn remove(&self, py: Python, ids: &Bound<PyAny>) -> PyResult<()> {
        let ids = convert::ids(ids)?;
        self.write(py, |bandit| bandit.remove(&ids))
    }

    /// Writes a snapshot, so that other threads can go on learning meanwhile.
    fn save(&self, py: Python, folder: PathBuf) -> PyResult<()> {
        let snapshot = self.read(py, |bandit| Ok(bandit.snapshot()))?;
        detached(py, || snapshot.save(folder))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &self.read(py, wideband::Bandit::to_bytes)?))
    }

    fn skip_to(&self, py: Python, count: u64) -> PyResult<()> {
        self.read(py, |bandit| {
            bandit.skip_to(count);
            Ok(())
        })
    }

    fn ids<'py>(&self, py: Python<'py>) -> PyResult<Option<Vec<Bound<'py, PyAny>>>> {
        self.read(py, |bandit| Ok(bandit.ids()))?.map(|ids| actions_to_python(py, &ids)).transpose()
    }

    fn copies(&self, py: Python) -> PyResult<usize> {
        self.read(py, |bandit| Ok(bandit.copies()))
    }

    fn describe(&self, py: Python) -> PyResult<String> {
        let describe = |bandit: &wideband::Bandit| {
            Ok(json!({
                "actions": bandit.action_count(),
                "dim": if bandit.has_embeddings() { bandit.dim() } else { 0 },
                "decisions": bandit.decisions(),
                "updates": bandit.updates(),
                "users": bandit.users(),
                "interactions": bandit.interactions(),
                "relaxed_spanners": bandit.relaxed_spanners(),
                "unknown_ids": bandit.unknown_ids(),
                "index_recall": bandit.index_recall(),
                "discounted_rewards": bandit.discounted_rewards(),
                "unknown_features": bandit.unknown_features(),
                "settings": bandit.settings(),
            }))
        };
        to_json(&self.read(py, describe)?)
    }
}
