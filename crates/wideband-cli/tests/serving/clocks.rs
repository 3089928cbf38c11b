//! Clocks that jump. Only the store's idea of the time is changed.

use crate::server::{Server, wait_until};
use crate::{decide, exported, model, pair, seeded, sqlite};

#[test]
fn a_decision_from_the_future_holds_up_neither_closing_nor_pruning() {
    let model = model();
    for flags in ["--reward-window 0s", ""] {
        let server = Server::start(model.path(), flags);
        assert_eq!([decide(&server), decide(&server)], [200; 2]);
        wait_until(|| !flags.contains("0s") || server.metric("model_updates") == 2.0);
    }
    sqlite(&model).execute("UPDATE decisions SET time_ms = time_ms + 86400000 WHERE number IN (1, 3)", []).unwrap();
    let server = Server::start(model.path(), "--reward-window 0s --retention 0s --checkpoint-every 0s");
    wait_until(|| server.metric("model_updates") == 4.0 && exported(model.path()).is_empty());
    wait_until(|| server.metric("corrected_times_total") == 2.0 && server.has_logged("dated in the future"));
}

#[test]
fn replicas_learn_on_after_their_leader_died_with_the_clock_ahead() {
    let Some(database) = seeded(&model(), &[]) else { return };
    let [leader, follower] = pair(&database.url, "--reward-window 1s");
    follower.signal("STOP");
    database.shift_clock(3600);
    wait_until(|| leader.metric("clock_jumps_total") == 1.0);
    assert_eq!(decide(&leader), 200);
    drop(leader);
    database.shift_clock(0);
    follower.signal("CONT");
    wait_until(|| decide(&follower) == 200);
    follower.settle();
    assert_eq!(
        (follower.metric("leader"), exported(&database.url).len() as f64),
        (1.0, follower.metric("model_updates"))
    );
    assert!(follower.metric("model_updates") >= 2.0);
}
