//! A database that goes back in time under running replicas.

use crate::server::{Server, wait_until};
use crate::{model, pair, seeded};

fn remove(server: &Server, id: &str) {
    wait_until(|| [200, 404].contains(&server.client().status("DELETE", &format!("/v1/actions/{id}"), "")));
}

/// Which of "a1" to "a3" it has.
fn present(server: &Server) -> [bool; 3] {
    ["a1", "a2", "a3"].map(|id| server.client().status("GET", &format!("/v1/actions/{id}"), "") == 200)
}

#[test]
fn a_replica_drops_a_lost_change_whose_number_was_given_again() {
    let Some(mut database) = seeded(&model(), &[]) else { return };
    database.take_copy();
    let [one, other] = pair(&database.url, "");
    remove(&one, "a1");
    wait_until(|| present(&other) == [false, true, true]);
    other.signal("STOP");
    database.put_back();
    remove(&one, "a2");
    assert_eq!(present(&one), [true, false, true]);
    other.signal("CONT");
    wait_until(|| present(&other) == [true, false, true] && other.has_logged("lacks commits"));
}

#[test]
fn changes_after_a_restore_to_before_the_last_save_reach_a_new_replica() {
    let Some(mut database) = seeded(&model(), &[]) else { return };
    database.take_copy();
    let leader = Server::start(&database.url, "--checkpoint-every 1h");
    wait_until(|| leader.metric("leader") == 1.0);
    remove(&leader, "a1");
    leader.client().ok("POST", "/v1/learning/pause", "");
    wait_until(|| database.sql("SELECT count(*) FROM wideband.journal") == "0");
    database.put_back();
    ["a2", "a3"].into_iter().for_each(|id| remove(&leader, id));
    wait_until(|| database.sql("SELECT leader <> 0 FROM wideband.progress") == "t");
    // The leader prunes every 100 ms.
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!([present(&leader), present(&Server::start(&database.url, ""))], [[true, false, false]; 2]);
}
