//! Accepting connections, and closing those that say nothing.
//!
//! There are never so many that the store could not open a file. At the limit a new one takes the place of the one
//! that has been silent longest, so silent clients cannot lock others out.

use super::guard::{Activity, Phase};
use crate::config::Config;
use crate::shared::{Shared, Stage};
use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use std::collections::HashMap;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, Id, JoinError, JoinSet};
use tokio::time::{Instant, sleep};

const MOST_CONNECTIONS: usize = 8192;
/// File descriptors for the store, the model and the runtime.
const SPARE_FILES: usize = 128;
/// What a connection may buffer, which also limits a request's headers.
const BUFFER_BYTES: usize = 32 << 10;
/// How long a new connection gets to send its first request's headers.
const FIRST_REQUEST: Duration = Duration::from_secs(10);
/// How long requests in flight get to finish after a signal.
const DRAIN: Duration = Duration::from_secs(10);
const SWEEP_EVERY: Duration = Duration::from_millis(250);

pub struct Listening {
    listener: TcpListener,
    signal: Pin<Box<dyn Future<Output = ()>>>,
}

impl Listening {
    pub fn start(config: &Config) -> io::Result<Self> {
        let socket = if config.listen.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(config.listen)?;
        let (listener, signal) = (socket.listen(4096)?, Box::pin(stop_signal()?));
        let address = listener.local_addr()?;
        match config.json_logs {
            true => tracing::info!("listening on http://{address}"),
            // Scripts wait for this line, at any level.
            false => say!("listening on http://{address}"),
        }
        Ok(Self { listener, signal })
    }

    /// Until a signal comes or a worker ends, and then until the requests in flight are answered.
    pub async fn serve(mut self, shared: Arc<Shared>) {
        let (most, stop) = (most_connections(), watch::Sender::new(()));
        let mut open = Connections { shared: &shared, tasks: JoinSet::new(), activities: HashMap::new() };
        let (router, mut sweeps) = (super::router(shared.clone()), tokio::time::interval(SWEEP_EVERY));
        sweeps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                () = &mut self.signal => break,
                () = shared.worker_ended.notified() => break,
                Some(ended) = open.tasks.join_next_with_id() => open.forget(ended),
                _ = sweeps.tick() => open.close_silent(shared.config.idle_timeout),
                accepted = self.listener.accept(), if open.tasks.len() <= most => match accepted {
                    Ok((stream, _)) => {
                        if open.tasks.len() == most {
                            open.make_room();
                        }
                        open.add(stream, router.clone(), stop.subscribe());
                    }
                    // The system may be out of descriptors for a while.
                    Err(_) => sleep(Duration::from_millis(10)).await,
                },
            }
        }
        tracing::info!("stopping");
        shared.advance(Stage::Drain);
        drop((self.listener, stop));
        let deadline = Instant::now() + DRAIN;
        while !open.tasks.is_empty() {
            tokio::select! {
                Some(ended) = open.tasks.join_next_with_id() => open.forget(ended),
                _ = sweeps.tick() => open.close_silent(Duration::from_secs(1)),
                () = tokio::time::sleep_until(deadline) => {
                    return tracing::warn!("some connections did not finish within {} s", DRAIN.as_secs());
                }
            }
        }
    }
}

struct Connections<'a> {
    shared: &'a Shared,
    tasks: JoinSet<()>,
    /// Of those that have not been told to close.
    activities: HashMap<Id, (Activity, AbortHandle)>,
}

impl Connections<'_> {
    fn add(&mut self, stream: TcpStream, router: Router, mut stop: watch::Receiver<()>) {
        _ = stream.set_nodelay(true);
        let (activity, routes) = (Activity::new(), TowerToHyperService::new(router));
        let own = activity.clone();
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(own.clone());
            routes.call(request)
        });
        let task = self.tasks.spawn(async move {
            let mut http = hyper::server::conn::http1::Builder::new();
            let mut connection = pin!(http.max_buf_size(BUFFER_BYTES).serve_connection(TokioIo::new(stream), service));
            tokio::select! {
                _ = connection.as_mut() => return,
                _ = stop.changed() => connection.as_mut().graceful_shutdown(),
            }
            _ = connection.await;
        });
        self.activities.insert(task.id(), (activity, task));
        self.shared.stats.connections.set(self.tasks.len() as i64);
    }

    fn forget(&mut self, ended: Result<(Id, ()), JoinError>) {
        self.activities.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        self.shared.stats.connections.set(self.tasks.len() as i64);
    }

    fn close(&mut self, id: Id) {
        self.activities.remove(&id).into_iter().for_each(|(_, task)| task.abort());
        self.shared.stats.closed_connections.inc();
    }

    /// A body that does not come has its own timeout, which ends in a reply.
    fn close_silent(&mut self, idle_timeout: Duration) {
        let is_silent = |activity: &Activity| match activity.read() {
            (Phase::New, age) => age > FIRST_REQUEST.min(idle_timeout),
            (Phase::Idle, age) => age > idle_timeout,
            (Phase::Receiving | Phase::Working, _) => false,
        };
        let silent: Vec<Id> =
            self.activities.iter().filter(|entry| is_silent(&entry.1.0)).map(|entry| *entry.0).collect();
        silent.into_iter().for_each(|id| self.close(id));
    }

    /// One that has left a request unfinished for a while goes before one that is kept alive between requests.
    fn make_room(&mut self) {
        let claim = |(&id, (activity, _)): (&Id, &(Activity, AbortHandle))| match activity.read() {
            (Phase::Working, _) => None,
            (phase, age) => Some(((phase != Phase::Idle && age > SWEEP_EVERY, age), id)),
        };
        if let Some((_, id)) = self.activities.iter().filter_map(claim).max_by_key(|claim| claim.0) {
            self.close(id);
        }
    }
}

/// It raises the limit on open files as far as it may and needs to.
#[cfg(unix)]
fn most_connections() -> usize {
    use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};
    let (limit, wanted) = (getrlimit(Nofile), (MOST_CONNECTIONS + SPARE_FILES) as u64);
    if limit.current.is_some_and(|current| current < wanted) {
        _ = setrlimit(Nofile, Rlimit { current: Some(limit.maximum.unwrap_or(wanted).min(wanted)), ..limit });
    }
    let files = getrlimit(Nofile).current.unwrap_or(wanted).min(wanted) as usize;
    files - SPARE_FILES.min(files * 3 / 4)
}

#[cfg(not(unix))]
fn most_connections() -> usize {
    MOST_CONNECTIONS
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use crate::support::ignores_hangup;
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = (!ignores_hangup()).then(|| signal(SignalKind::hangup())).transpose()?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
