//! The variable `KILLS` makes these runs longer.

use crate::load::{Acknowledged, Load};
use crate::server::{Server, wait_until, wideband};
use crate::{exported, model, run, seeded};
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};
use wideband::Bandit;

const FLAGS: &str = "--reward-window 30ms --combine sum --late-rewards learn";

fn kills(default: u64) -> u64 {
    std::env::var("KILLS").map_or(default, |kills| kills.parse().unwrap())
}

/// Goes back to an earlier model, which then learns again all that it lacks.
fn start_swap(place: &str, untrained: &str) -> Child {
    let kept: Value = serde_json::from_str(&run(&[&"models", &place, &"--json"])).unwrap();
    let earlier = kept.as_array().unwrap().iter().rfind(|kept| kept["note"] == "taken out of service");
    let model = earlier.map_or(format!("--to={untrained}"), |kept| format!("--kept={}", kept["number"]));
    wideband().args(["swap", place, &model, "--relearn"]).stdout(Stdio::null()).spawn().unwrap()
}

#[test]
fn kills_lose_nothing_and_learn_nothing_twice() {
    let (model, untrained) = (model(), model());
    let (place, flags) = (model.path().to_str().unwrap(), format!("{FLAGS} --checkpoint-every 0s"));
    let mut server = Server::start(place, &flags);
    let load = Load::run(vec![server.address.clone()], |load| {
        for kill in 0..kills(20) {
            load.wait_for_steps(20);
            let swap = (kill % 3 == 2).then(|| start_swap(place, untrained.path().to_str().unwrap()));
            std::thread::sleep(Duration::from_millis(kill * 53 % 190));
            load.point(0, None);
            server.process.kill().unwrap();
            server.process.wait().unwrap();
            server = Server::start(place, &flags);
            load.point(0, Some(&server));
            assert!(swap.is_none_or(|mut swap| swap.wait().unwrap().success()));
        }
    });
    let acknowledged = load.acknowledged.into_inner().unwrap();
    acknowledged.check_learned(&server);
    acknowledged.check_revised(&server);
    acknowledged.check(&server, true);
    server.terminate();
    let decisions = acknowledged.decisions.len();
    let Acknowledged { actions, revisions, shown, viewers, .. } = &acknowledged;
    let (actions, shown, interactions) = (actions.len(), shown.len(), viewers.len());
    println!(
        "{decisions} decisions, {revisions} late rewards, {shown} shown, {interactions} interactions, {actions} actions"
    );
    assert_eq!(exported(place).len(), decisions);
    assert!(Bandit::load(place).unwrap().decisions() as usize >= decisions, "no random draw is used twice");
}

#[test]
fn replicas_lose_nothing_and_learn_nothing_twice() {
    let (model, untrained, rounds) = (model(), model(), kills(6));
    let Some(mut database) = seeded(&model, &[]) else { return };
    let (url, flags) = (database.url.clone(), format!("{FLAGS} --checkpoint-every 1s"));
    let mut servers = [(); 3].map(|()| Server::start(&url, &flags));
    let (mut random, mut takeovers) = (rand_chacha::ChaCha8Rng::seed_from_u64(1), Vec::new());
    let load = Load::run(servers.iter().map(|server| server.address.clone()).collect(), |load| {
        for round in 0..rounds {
            load.wait_for_steps(40);
            if round % 20 == 4 {
                database.restart();
                load.wait_for_steps(40);
            }
            let mut swap = (round % 10 == 2).then(|| start_swap(&url, untrained.path().to_str().unwrap()));
            std::thread::sleep(Duration::from_millis(random.random_range(0..200)));
            let leader = servers.iter().position(|server| server.metric("leader") == 1.0);
            let (victim, pauses) =
                (leader.filter(|_| round % 3 == 0).unwrap_or(random.random_range(0..3)), round % 2 == 1);
            let others = |servers: &[Server; 3]| {
                [1, 2].map(|step| servers[(victim + step) % 3].metric("learned_decisions_total"))
            };
            let (learned, start) = (others(&servers), Instant::now());
            if pauses {
                servers[victim].signal("STOP");
            } else {
                load.point(victim, None);
                servers[victim].process.kill().unwrap();
            }
            wait_until(|| others(&servers) != learned);
            takeovers.extend((leader == Some(victim)).then(|| start.elapsed()));
            if pauses {
                servers[victim].signal("CONT");
            } else {
                servers[victim] = Server::start(&url, &flags);
                load.point(victim, Some(&servers[victim]));
            }
            assert!(swap.as_mut().is_none_or(|swap| swap.wait().unwrap().success()));
        }
    });
    let acknowledged = load.acknowledged.into_inner().unwrap();
    let (decisions, longest) = (acknowledged.decisions.len(), takeovers.iter().max().unwrap());
    println!("{decisions} decisions; {} takeovers, the longest in {longest:.1?}", takeovers.len());
    servers.iter().for_each(|server| acknowledged.check_learned(server));
    servers.iter().for_each(|server| acknowledged.check_revised(server));
    acknowledged.check(&servers[0], true);
    assert_eq!(exported(&url).len(), decisions);
    wait_until(|| servers.iter().all(|server| server.metric("model_lag") == 0.0));
    let rankings =
        servers.map(|server| server.client().ok("POST", "/v1/rank", json!({"context": [1, 2], "user": 3, "k": 9})));
    assert!(rankings.iter().all(|ranking| *ranking == rankings[0]), "{rankings:?}");
}
