//! Many kinds of fault at once, in an order that `FAULT_SEED` picks. `FAULT_ROUNDS` makes the run longer.

use crate::database::Database;
use crate::server::{Client, Server, wait_until};
use crate::{decide, exported, model, seeded};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const FLAGS: &str = "--reward-window 30ms --checkpoint-every 1s --combine sum --late-rewards learn";
const MOST_STEPS: usize = 200_000;
/// The journal is pruned, so a trigger notes each change in the same commit. Another refuses rows as a full disk does.
const INSTRUMENTS: &str = "
    CREATE TABLE public.kept (change bytea);
    CREATE TABLE public.disk AS SELECT false AS is_full;
    CREATE FUNCTION public.note() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN INSERT INTO public.kept VALUES (NEW.change); RETURN NEW; END';
    CREATE FUNCTION public.refuse() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN IF (SELECT is_full FROM public.disk) THEN RAISE disk_full; END IF; RETURN NEW; END';
    CREATE TRIGGER note AFTER INSERT ON wideband.journal FOR EACH ROW EXECUTE FUNCTION public.note();
    CREATE TRIGGER refuse BEFORE INSERT ON wideband.journal FOR EACH ROW EXECUTE FUNCTION public.refuse();
    CREATE TRIGGER refuse BEFORE INSERT ON wideband.records FOR EACH ROW EXECUTE FUNCTION public.refuse();
    CREATE TRIGGER refuse BEFORE INSERT ON wideband.chunks FOR EACH ROW EXECUTE FUNCTION public.refuse()";

#[derive(Clone, Copy, Debug)]
enum Fault {
    ClockJump,
    Restore,
    LostCommits,
    FullStore,
    Kill,
}

/// Clients that go on whatever happens, since a restore loses what was acknowledged.
#[derive(Default)]
struct Traffic {
    /// A replica that is down has none.
    addresses: Mutex<[Option<String>; 3]>,
    stored: AtomicUsize,
    refused_as_full: AtomicUsize,
    stop: AtomicBool,
}

impl Traffic {
    fn send(&self, replica: usize, method: &str, path: &str, body: Value) {
        let client = self.addresses.lock().unwrap()[replica % 3].as_deref().map(Client::connect);
        let reply =
            client.map(|client| client?.wait_at_most(Duration::from_secs(1))?.send(method, path, &body.to_string()));
        match reply {
            Some(Ok((200, _))) => _ = self.stored.fetch_add(1, SeqCst),
            Some(Ok((507, _))) => _ = self.refused_as_full.fetch_add(1, SeqCst),
            Some(Ok((status, text))) => assert!([404, 503].contains(&status), "{path}: {text}"),
            _ => {}
        }
    }

    fn play(&self, name: usize) {
        for step in (0..MOST_STEPS).take_while(|_| !self.stop.load(SeqCst)) {
            let id = format!("{name}{step:06}");
            self.send(step, "POST", "/v1/decisions", json!({"id": id, "context": [1, step % 5], "user": step % 7}));
            self.send(step + 1, "POST", &format!("/v1/decisions/{id}/reward"), json!({"reward": step % 4}));
            if step % 4 == 2 && step > 8 {
                self.send(step, "POST", &format!("/v1/decisions/{name}{:06}/reward", step - 8), json!({"reward": 5}));
            }
            if step % 4 == 0 {
                let embedding = [(step % 64) as f64 / 64.0, name as f64];
                self.send(step + 2, "PUT", &format!("/v1/actions/item-{id}"), json!({"embedding": embedding}));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn wait_for_writes(&self) {
        let before = self.stored.load(SeqCst);
        wait_until(|| self.stored.load(SeqCst) >= before + 60);
    }

    fn inflict(&self, fault: Fault, database: &mut Database, servers: &mut [Server; 3], random: &mut impl Rng) {
        let victim = random.random_range(0..3);
        match fault {
            Fault::ClockJump => {
                database.shift_clock([86_400, -3600][random.random_range(0..2)]);
                self.wait_for_writes();
                database.shift_clock(0);
            }
            Fault::Restore => database.put_back(),
            // One replica sleeps until the numbers that it knows have been given out again.
            Fault::LostCommits => {
                database.take_copy();
                self.wait_for_writes();
                self.addresses.lock().unwrap()[victim] = None;
                servers[victim].signal("STOP");
                database.put_back();
                (0..2).for_each(|_| self.wait_for_writes());
                servers[victim].signal("CONT");
            }
            Fault::FullStore => {
                let before = self.refused_as_full.load(SeqCst);
                database.sql("UPDATE public.disk SET is_full = true");
                wait_until(|| self.refused_as_full.load(SeqCst) >= before + 20);
                database.sql("UPDATE public.disk SET is_full = false");
            }
            Fault::Kill => {
                self.addresses.lock().unwrap()[victim] = None;
                servers[victim].process.kill().unwrap();
                servers[victim] = Server::start(&database.url, FLAGS);
            }
        }
        self.addresses.lock().unwrap()[victim] = Some(servers[victim].address.clone());
    }
}

fn items(text: &str) -> BTreeSet<String> {
    text.split("item-").skip(1).map(|rest| rest[..7].to_owned()).collect()
}

#[test]
fn after_mixed_faults_replicas_are_equal_have_every_kept_change_and_learn() {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let setting = |name, default: u64| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(setting("FAULT_SEED", 1));
    let Some(mut database) = seeded(&model(), &[]) else { return };
    database.sql(INSTRUMENTS);
    database.take_copy();
    let (mut servers, traffic) = ([(); 3].map(|()| Server::start(&database.url, FLAGS)), Traffic::default());
    *traffic.addresses.lock().unwrap() = servers.each_ref().map(|server| Some(server.address.clone()));
    std::thread::scope(|scope| {
        let (traffic, _stop) = (&traffic, Stop(&traffic.stop));
        (0..2).for_each(|name| _ = scope.spawn(move || traffic.play(name)));
        for _ in 0..setting("FAULT_ROUNDS", 2) {
            let mut faults = [Fault::ClockJump, Fault::Restore, Fault::LostCommits, Fault::FullStore, Fault::Kill];
            faults.shuffle(&mut random);
            for fault in faults {
                traffic.wait_for_writes();
                println!("{fault:?}");
                traffic.inflict(fault, &mut database, &mut servers, &mut random);
            }
        }
        traffic.wait_for_writes();
    });

    servers.iter().for_each(|server| wait_until(|| decide(server) == 200));
    let newcomer = Server::start(&database.url, FLAGS);
    let all: Vec<&Server> = servers.iter().chain([&newcomer]).collect();
    all.iter().for_each(|server| server.settle());
    wait_until(|| all.iter().all(|server| server.metric("model_lag") == 0.0));
    // A revision holds its decision's record, which may name items that a restore has lost. A change starts with its kind.
    let upserts = "SELECT encode(change, 'escape') FROM public.kept WHERE position('Catalog' IN change) = 3";
    let (kept, decisions) = (items(&database.sql(upserts)), exported(&database.url));
    let rank = |server: &Server| server.client().ok("POST", "/v1/rank", json!({"context": [1, 2], "user": 3, "k": 9}));
    let revisions: f64 = database.sql("SELECT count(revision) FROM wideband.rewards").parse().unwrap();
    assert!(!kept.is_empty() && revisions > 0.0);
    for server in all {
        assert_eq!(items(&server.client().ok("GET", "/v1/actions?limit=10000", "").to_string()), kept);
        assert_eq!((server.metric("model_updates"), rank(server)), (decisions.len() as f64, rank(&newcomer)));
        assert_eq!(server.metric("model_revisions"), revisions);
        assert_eq!(server.client().ok("GET", "/v1/lift", "")["bandit"]["decisions"], decisions.len());
    }
}
