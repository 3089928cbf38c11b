//! Careful clients that keep servers busy, and note what was acknowledged.

use crate::server::{Client, Server, wait_until};
use serde_json::{Value, json};
use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const CLIENTS: usize = 4;
/// In steps, which is longer than the tests' reward window.
const PURCHASE_DELAY: usize = 12;
const MOST_STEPS: usize = 500_000;

/// What got a 2xx.
#[derive(Clone, Default)]
pub struct Acknowledged {
    pub decisions: HashMap<String, Value>,
    /// The slot of each decision's click, if it had one.
    pub clicks: HashMap<String, usize>,
    /// The decisions whose first action was bought some steps later.
    pub purchases: HashSet<String>,
    /// How many clicks and purchases came late, and revised.
    pub revisions: usize,
    /// What the page showed of some decisions.
    pub shown: HashMap<String, Value>,
    /// The users who have each viewed the action "a3", and nothing else.
    pub viewers: Vec<String>,
    /// Each changed action's embedding and attributes, or `None` if it was removed.
    pub actions: HashMap<String, Option<Value>>,
}

pub struct Load {
    /// A server that is down has none, so that no client finds a port that may belong to someone else.
    addresses: Vec<Mutex<Option<String>>>,
    pub acknowledged: Mutex<Acknowledged>,
    /// The requests that had to be sent again.
    pub failures: AtomicUsize,
    /// How long a client waits for a reply before it tries another server.
    patience: Duration,
    steps: AtomicUsize,
    stop: AtomicBool,
}

impl Load {
    /// Keeps up the load for as long as `meanwhile` takes.
    pub fn run(addresses: Vec<String>, meanwhile: impl FnOnce(&Self)) -> Self {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let load = Self {
            patience: Duration::from_secs(if addresses.len() > 1 { 2 } else { 60 }),
            addresses: addresses.into_iter().map(|address| Mutex::new(Some(address))).collect(),
            acknowledged: Mutex::default(),
            failures: 0.into(),
            steps: 0.into(),
            stop: false.into(),
        };
        std::thread::scope(|scope| {
            let (load, _stop) = (&load, Stop(&load.stop));
            (0..CLIENTS).for_each(|name| _ = scope.spawn(move || load.play(name)));
            meanwhile(load);
        });
        load
    }

    pub fn wait_for_steps(&self, count: usize) {
        let before = self.steps.load(SeqCst);
        wait_until(|| self.steps.load(SeqCst) >= before + count);
    }

    pub fn point(&self, index: usize, server: Option<&Server>) {
        *self.addresses[index].lock().unwrap() = server.map(|server| server.address.clone());
    }

    fn play(&self, name: usize) {
        let (mut clients, mut turn): (Vec<Option<Client>>, _) = (self.addresses.iter().map(|_| None).collect(), name);
        // Each try goes to the next server. It returns the reply, and whether the first try got it.
        let mut insist = |method: &str, path: &str, body: Value| {
            let (mut reply, mut tries) = (None, 0);
            wait_until(|| {
                (turn, tries) = ((turn + 1) % clients.len(), tries + 1);
                let connect = || {
                    let address = self.addresses[turn].lock().unwrap();
                    Client::connect(address.as_ref()?).and_then(|client| client.wait_at_most(self.patience)).ok()
                };
                let mut client = clients[turn].take().or_else(connect);
                reply = client.as_mut().and_then(|client| client.send(method, path, &body.to_string()).ok());
                clients[turn] = client.filter(|_| reply.is_some());
                reply.take_if(|reply| reply.0 == 503);
                self.failures.fetch_add(reply.is_none().into(), SeqCst);
                reply.is_some()
            });
            let (status, text) = reply.unwrap();
            assert!(status == 200 || status == 409 && path.ends_with("/shown"), "{status} {method} {path}: {text}");
            (serde_json::from_str::<Value>(&text).unwrap(), tries == 1)
        };
        let (note, mut removable) = (|| self.acknowledged.lock().unwrap(), Vec::new());
        for step in (0..MOST_STEPS).take_while(|_| !self.stop.load(SeqCst)) {
            let (id, k) = (format!("{name}-{step}"), 1 + step % 3);
            let request = json!({"id": id, "context": [1, step % 5], "user": step % 7, "k": k});
            let decision = insist("POST", "/v1/decisions", request).0;
            note().decisions.insert(id.clone(), decision.clone());
            if step % 2 == 0 {
                let click = json!({"reward": 3, "reward_id": "click", "action": decision["actions"][k - 1]});
                let reply = insist("POST", &format!("/v1/decisions/{id}/reward"), click).0;
                note().clicks.insert(id.clone(), k - 1);
                note().revisions += usize::from(reply["revises"] == true);
            }
            // These are slates of two, and every other one has a click on its second action.
            if step % 3 == 1 && step > PURCHASE_DELAY {
                let id = format!("{name}-{}", step - PURCHASE_DELAY);
                let purchase =
                    json!({"reward": 7, "reward_id": "purchase", "action": note().decisions[&id]["actions"][0]});
                let reply = insist("POST", &format!("/v1/decisions/{id}/reward"), purchase).0;
                note().purchases.insert(id);
                note().revisions += usize::from(reply["revises"] == true);
            }
            if step % 3 == 2 {
                let shown = json!([2, 0, 1].map(|slot| &decision["actions"][slot]));
                let reply = insist("POST", &format!("/v1/decisions/{id}/shown"), json!({"actions": shown})).0;
                // Its window may have closed.
                note().shown.extend(reply.get("id").map(|_| (id.clone(), shown)));
            }
            if step % 10 == 5 {
                insist("POST", "/v1/interactions", json!({"interactions": [{"user": id, "item": "a3"}]}));
                note().viewers.push(id.clone());
            }
            if step % 10 == 0 {
                let action = |at: usize| {
                    let embedding = [((step + at) % 64) as f64 / 64.0 - 0.5, name as f64 / 4.0];
                    (format!("{id}-{at}"), json!({"embedding": embedding, "attributes": {"step": step as f64}}))
                };
                let (added, remove) = ([0, 1].map(action), std::mem::take(&mut removable));
                let actions = added.clone().map(|(id, mut action)| {
                    action["id"] = id.into();
                    action
                });
                note().actions.retain(|id, _| !remove.contains(id));
                // A server that hung could still carry out an earlier try, after a later removal.
                if insist("POST", "/v1/actions", json!({"actions": actions, "remove": remove})).1 {
                    removable = added.iter().skip(usize::from(step % 100 == 0)).map(|added| added.0.clone()).collect();
                }
                note().actions.extend(added.map(|(id, action)| (id, Some(action))));
                note().actions.extend(remove.into_iter().map(|id| (id, None)));
            }
            self.steps.fetch_add(1, SeqCst);
            std::thread::sleep(Duration::from_millis(4));
        }
    }
}

impl Acknowledged {
    /// Checks that a server has all of it. With `is_all`, nothing has happened since.
    pub fn check(&self, server: &Server, is_all: bool) {
        let mut client = server.client();
        for (id, decision) in &self.decisions {
            let record = client.ok("GET", &format!("/v1/decisions/{id}"), "");
            assert_eq!(
                (&record["actions"], &record["probabilities"]),
                (&decision["actions"], &decision["probabilities"])
            );
            match self.shown.get(id) {
                Some(shown) => assert_eq!(&record["shown"], shown),
                None => assert!(!is_all || record["shown"].is_null()),
            }
            let displayed = record.get("shown").unwrap_or(&record["actions"]).as_array().unwrap();
            let moved = |slot: usize| displayed.iter().position(|id| *id == decision["actions"][slot]).unwrap();
            let click = self.clicks.get(id).map(|&slot| (slot, 3.0));
            let rewards: Vec<_> = click.into_iter().chain(self.purchases.get(id).map(|_| (0, 7.0))).collect();
            rewards.iter().for_each(|&(slot, reward)| assert_eq!(record["rewards"][moved(slot)], reward));
            assert!(!is_all || record["reward_events"].as_array().unwrap().len() == rewards.len());
        }
        for user in &self.viewers {
            let request = json!({"user": user, "allow": ["a3", "a4"], "exclude_history": true, "k": 2});
            assert_eq!(client.ok("POST", "/v1/rank", request)["actions"], json!(["a4"]), "{user}");
        }
        for (id, action) in &self.actions {
            let (status, found) = client.send("GET", &format!("/v1/actions/{id}"), "").unwrap();
            let found: Value = serde_json::from_str(&found).unwrap();
            match action {
                Some(_) if status == 404 && !is_all && may_be_gone(id) => {}
                Some(action) => assert_eq!(
                    (&found["embedding"], &found["attributes"]),
                    (&action["embedding"], &action["attributes"])
                ),
                None => assert_eq!(status, 404),
            }
        }
    }

    /// Checks that the model has learned each shown action once, and the figures count each decision once.
    pub fn check_learned(&self, server: &Server) {
        server.settle();
        let shown: usize = self.decisions.values().map(|decision| decision["actions"].as_array().unwrap().len()).sum();
        assert_eq!(server.metric("model_updates"), shown as f64);
        assert_eq!(server.client().ok("GET", "/v1/lift", "")["bandit"]["decisions"], self.decisions.len());
    }

    /// With `--late-rewards learn`, checks that the model has each revision once, and the figures each reward.
    pub fn check_revised(&self, server: &Server) {
        wait_until(|| server.metric("model_lag") == 0.0);
        assert!(self.revisions > self.purchases.len() / 4);
        assert_eq!(server.metric("model_revisions"), self.revisions as f64);
        let mean = (3 * self.clicks.len() + 7 * self.purchases.len()) as f64 / self.decisions.len() as f64;
        wait_until(|| server.client().ok("GET", "/v1/lift", "")["bandit"]["reward"] == mean);
    }
}

/// Clients remove all that they add, except the first action of every hundredth step.
fn may_be_gone(id: &str) -> bool {
    !id.ends_with("00-0") && !id.ends_with("-0-0")
}
