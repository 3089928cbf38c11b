use crate::server::{Client, Server, wait_until};
use crate::{exported, model};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use wideband::Bandit;

const CLIENTS: usize = 4;
const KILLS: u64 = 20;
const MOST_STEPS: usize = 20_000;

/// What got a 2xx.
#[derive(Default)]
struct Acknowledged {
    decisions: HashMap<String, Value>,
    rewarded: Vec<String>,
    /// Each changed action's embedding, or `None` if it was removed.
    actions: HashMap<String, Option<[f32; 2]>>,
}

/// Retries until a server answers, as a careful client would.
fn insist(address: &Mutex<String>, client: &mut Option<Client>, method: &str, path: &str, body: Value) -> (u16, Value) {
    let mut reply = None;
    wait_until(|| {
        *client = client.take().or_else(|| Client::connect(&address.lock().unwrap()).ok());
        reply = client.as_mut().and_then(|client| client.send(method, path, &body.to_string()).ok());
        client.take_if(|_| reply.is_none());
        reply.is_some()
    });
    reply.map(|(status, body)| (status, serde_json::from_str(&body).unwrap())).unwrap()
}

fn load(name: usize, address: &Mutex<String>, steps: &AtomicUsize, stop: &AtomicBool) -> Acknowledged {
    let (mut acknowledged, mut client) = (Acknowledged::default(), None);
    let mut send = |method: &str, path: &str, body: Value| insist(address, &mut client, method, path, body);
    for step in (0..MOST_STEPS).take_while(|_| !stop.load(SeqCst)) {
        let id = format!("{name}-{step}");
        let (status, decision) = send("POST", "/v1/decisions", json!({"id": id, "context": [1, step % 5]}));
        assert_eq!(status, 200, "{decision}");
        acknowledged.decisions.insert(id.clone(), decision);
        if step % 2 == 0 {
            assert_eq!(
                send("POST", &format!("/v1/decisions/{id}/reward"), json!({"reward": 3, "reward_id": "click"})).0,
                200
            );
            acknowledged.rewarded.push(id.clone());
        }
        if step % 10 == 0 {
            let embedding = [(step as f32).sin(), name as f32 / 4.0];
            assert_eq!(send("PUT", &format!("/v1/actions/{id}"), json!({"embedding": embedding})).0, 200);
            acknowledged.actions.insert(id, Some(embedding));
        } else if step % 20 == 15 {
            // A removal that was stored just before a kill finds nothing when it is retried.
            let id = format!("{name}-{}", step - 15);
            assert!([200, 404].contains(&send("DELETE", &format!("/v1/actions/{id}"), json!({})).0));
            acknowledged.actions.insert(id, None);
        }
        steps.fetch_add(1, SeqCst);
        std::thread::sleep(Duration::from_micros(300));
    }
    acknowledged
}

#[test]
fn twenty_kills_lose_nothing_and_learn_nothing_twice() {
    const FLAGS: &str = "--reward-window 30ms --checkpoint-every 0s --combine sum";
    let model = model();
    let mut server = Server::start(model.path(), FLAGS);
    let (address, steps, stop) = (Mutex::new(server.address.clone()), AtomicUsize::new(0), AtomicBool::new(false));
    let all: Vec<Acknowledged> = std::thread::scope(|scope| {
        let (address, steps, stop) = (&address, &steps, &stop);
        let clients: Vec<_> = (0..CLIENTS).map(|name| scope.spawn(move || load(name, address, steps, stop))).collect();
        for kill in 0..KILLS {
            let before = steps.load(SeqCst);
            wait_until(|| steps.load(SeqCst) > before + 20);
            std::thread::sleep(Duration::from_millis(kill * 53 % 190));
            // Clients must not find the port again once it may belong to someone else.
            let mut address = address.lock().unwrap();
            server.process.kill().unwrap();
            server.process.wait().unwrap();
            server = Server::start(model.path(), FLAGS);
            address.clone_from(&server.address);
        }
        stop.store(true, SeqCst);
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });

    server.settle();
    let mut client = server.client();
    for acknowledged in &all {
        for (id, decision) in &acknowledged.decisions {
            let record = client.ok("GET", &format!("/v1/decisions/{id}"), "");
            assert_eq!(
                (&record["actions"], &record["probabilities"]),
                (&decision["actions"], &decision["probabilities"])
            );
            assert_eq!(record["rewards"][0], if acknowledged.rewarded.contains(id) { 3.0 } else { 0.0 });
        }
    }
    server.terminate();
    let (bandit, decisions) =
        (Bandit::load(&model).unwrap(), all.iter().map(|each| each.decisions.len()).sum::<usize>());
    assert_eq!((bandit.updates() as usize, exported(model.path()).len()), (decisions, decisions));
    assert!(bandit.decisions() as usize >= decisions, "no random draw is used twice");
    for (id, embedding) in all.iter().flat_map(|each| &each.actions) {
        assert_eq!(bandit.embedding(&id.as_str().into()), embedding.as_ref().map(|embedding| &embedding[..]));
    }
}
