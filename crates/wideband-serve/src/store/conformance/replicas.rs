//! What only the store of replicas must do.

use super::*;

fn connect(database: &Database) -> Postgres {
    Postgres::connect(&database.url, Some(folder().path())).unwrap()
}

const CONNECTIONS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'wideband'";

#[test]
fn a_model_of_lost_commits_is_not_saved_and_a_lost_save_frees_no_change() {
    let Some(mut database) = Database::start(&["fsync=off"]) else { return };
    drop(connect(&database));
    database.take_copy();
    let store = connect(&database);
    write(&store, [Write::Change(Change::Pause)]);
    let lost = store.progress().unwrap().commit;
    database.put_back();
    let store = connect(&database);
    write(&store, [Write::Change(Change::Forget { user: 1 })]);
    let kept = store.progress().unwrap().commit;
    assert!(lost.number == kept.number && !store.has_commit(lost).unwrap() && store.has_commit(kept).unwrap());
    close(&store);
    let (mut bandit, position) = marked(&store, 0, 1);
    Position { commit: lost, ..position }.mark(&mut bandit);
    assert!(!store.save_model(&bandit).unwrap());
    store.prune(Duration::ZERO, position).unwrap();
    assert_eq!(store.changes(0, 9).unwrap().len(), 1);
}

#[test]
fn commits_that_wait_for_a_standby_keep_their_place_in_the_pool() {
    let Some(database) = Database::start(&["fsync=off"]) else { return };
    let store = connect(&database);
    let require_standby = |name: &str| {
        let setting = format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'");
        database.psql(&["-c", &setting, "-c", "SELECT pg_reload_conf()"]);
    };
    require_standby("absent");
    let succeeds = |id: usize| store.write(&[decision(&id.to_string(), "u")], RULE, 0).is_ok();
    // The setting takes a moment to reach every process.
    let first = (0..10_000).find(|&id| !succeeds(id)).unwrap();
    let succeeds = &succeeds;
    std::thread::scope(|scope| (1..=12).for_each(|more| _ = scope.spawn(move || assert!(!succeeds(first + more)))));
    assert!(database.sql(CONNECTIONS).parse::<u32>().unwrap() <= 9);
    require_standby("");
    assert!((20_000..20_020).any(succeeds));
}

#[test]
fn the_leaders_look_does_not_read_every_decision_that_closed_under_a_snapshot() {
    const DECISIONS: usize = 4000;
    const LOOKS: usize = 200;
    let Some(database) = Database::start(&["fsync=off"]) else { return };
    let store = connect(&database);
    let snapshot = store.snapshot().unwrap();
    store.write(&(0..DECISIONS).map(|id| decision(&id.to_string(), "u")).collect::<Vec<_>>(), RULE, 0).unwrap();
    close(&store);
    (0..LOOKS).for_each(|_| _ = store.lead(Duration::ZERO, RULE, Position::default()).unwrap());
    // A connection reports its counts when it ends.
    drop((snapshot, store));
    while database.sql(CONNECTIONS) != "0" {}
    let read = database.sql("SELECT idx_tup_read FROM pg_stat_user_indexes WHERE indexrelname = 'open_decisions'");
    assert!((DECISIONS..DECISIONS * LOOKS / 3).contains(&read.parse().unwrap()), "{read}");
}

#[test]
fn the_totals_of_users_who_stay_away_are_dropped() {
    let Some(database) = Database::start(&["fsync=off"]) else { return };
    let (store, stored) = (connect(&database), User::from("u").key() as i64);
    write(&store, [decision("a", "u")]);
    database.sql("INSERT INTO wideband.user_totals SELECT generate_series(100, 3000), 0.5, 1, 0");
    assert!(store.add_tally(&tally(0, 1, stored)).unwrap() && store.add_tally(&tally(1, 2, 7)).unwrap());
    let rows = || database.sql("SELECT count(*) FROM wideband.user_totals");
    store.prune(Duration::ZERO, Position::default()).unwrap();
    assert_eq!(rows(), "2905");
    database.shift_clock(91 * 86_400);
    assert!(store.add_tally(&tally(2, 3, 7)).unwrap());
    let is_done = |_| store.prune(Duration::ZERO, Position::default()).is_ok() && rows() == "4";
    assert!((0..10_000).any(is_done), "{}", rows());
    assert_eq!(store.user_totals(&[stored, 7]).unwrap().len(), 4);
}
