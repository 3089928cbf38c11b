//! What every store must do. Each check runs on a new store of each kind.

#[path = "../../../tests/support/database.rs"]
mod database;
mod replicas;

use super::postgres::Postgres;
use super::sqlite::{Options, Sqlite};
use super::*;
use database::Database;
use tempfile::TempDir;
use wideband::{Action, Catalog, Decision, Matrix, User, WriteLock};

const RULE: Rule = Rule { combine: Combine::Sum, default_reward: 0.25 };
const CHECKS: [fn(&dyn Store); 9] = [
    a_late_reward_that_counts_is_a_change_until_it_is_skipped,
    skips_and_flags_are_kept_and_skips_are_copied,
    an_id_is_stored_once,
    rewards_count_once_and_are_late_after_the_window,
    only_an_open_decision_can_be_cancelled,
    erasing_leaves_nothing_of_the_user,
    a_tally_counts_once,
    pruning_spares_what_is_not_saved,
    a_snapshot_stays_as_it_was_and_copies_whole,
];

fn bandit() -> Bandit {
    Bandit::new(Catalog::new(Matrix::from_rows(&[[1.0, 0.0], [0.0, 1.0]]).unwrap()).unwrap(), 2).unwrap()
}

fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    bandit().save(&folder).unwrap();
    folder
}

#[test]
fn sqlite_conforms() {
    for check in CHECKS {
        let folder = folder();
        check(&Sqlite::own(folder.path(), WriteLock::take(folder.path()).unwrap(), Options::default(), RULE).unwrap());
    }
}

#[test]
fn postgres_conforms() {
    let Some(database) = Database::start(&["fsync=off"]) else { return };
    for check in CHECKS {
        check(&Postgres::connect(&database.url, Some(folder().path())).unwrap());
        database.psql(&["-c", "DROP SCHEMA wideband CASCADE"]);
    }
}

#[test]
fn a_replica_that_has_lost_the_lead_commits_nothing() {
    let Some(database) = Database::start(&["fsync=off"]) else { return };
    let [old, new] = [(); 2].map(|()| Postgres::connect(&database.url, Some(folder().path())).unwrap());
    let leads = |store: &Postgres| store.lead(Duration::ZERO, RULE, Position::default()).unwrap();
    close(&old);
    database.psql(&["-c", "UPDATE wideband.progress SET lease_ms = lease_ms + 60000"]);
    assert!(!leads(&new));
    database.psql(&["-c", "UPDATE wideband.progress SET lease_ms = 0"]);
    assert!(leads(&new));
    database.psql(&["-c", "UPDATE wideband.progress SET lease_ms = lease_ms + 60000"]);
    write(&old, [decision("a", "u")]);
    assert!(!leads(&old) && !old.save_model(&marked(&old, 5, 0).0).unwrap());
    assert_eq!((old.progress().unwrap().closed, old.progress().unwrap().saved), (0, (0, 0)));
    assert!(new.save_model(&marked(&new, 3, 0).0).unwrap() && !new.save_model(&marked(&new, 2, 0).0).unwrap());
    assert_eq!(Position::of(&old.load_model(None).unwrap()).unwrap().learned, 3);
}

fn record(id: &str, user: &str) -> Decision {
    let mut record = Decision::default();
    (record.id, record.user, record.actions) = (id.into(), Some(user.into()), vec![Action::Int(0), Action::Int(1)]);
    record
}

fn decision(id: &str, user: &str) -> Write {
    Write::Decision(NewDecision::new(&record(id, user), 0.5).unwrap())
}

fn reward(decision: &str, action: i64, value: f64, id: Option<&str>) -> Write {
    Write::Reward(NewReward {
        decision: decision.into(),
        action: Some(action.into()),
        value,
        id: id.map(str::to_owned),
        may_revise: false,
    })
}

fn write<const N: usize>(store: &dyn Store, batch: [Write; N]) -> Vec<Outcome> {
    store.write(&batch, RULE, 7).unwrap()
}

/// Takes the lead, and closes every window.
fn close(store: &dyn Store) {
    while !store.lead(Duration::ZERO, RULE, Position::default()).unwrap() || store.pending().unwrap() > 0 {}
}

fn all(store: &dyn Store) -> Vec<Stored> {
    let mut all = Vec::new();
    each_page(store, store.progress().unwrap().closed, true, |page| {
        all.extend(
            page.into_iter().map(|stored| Stored { number: if stored.closed { stored.number } else { 0 }, ..stored }),
        );
        Ok(())
    })
    .unwrap();
    all
}

fn ids(store: &dyn Store) -> Vec<String> {
    all(store).into_iter().map(|stored| stored.id).collect()
}

fn marked(store: &dyn Store, learned: i64, changes: i64) -> (Bandit, Position) {
    let Progress { store, commit, .. } = store.progress().unwrap();
    let (mut bandit, position) = (bandit(), Position { store, learned, changes, commit, ..Position::default() });
    position.mark(&mut bandit);
    (bandit, position)
}

fn tally(from: i64, through: i64, user: i64) -> Tally {
    let users = [0.1, 0.5].map(|share| UserTotal { user, share, decisions: through as f64, reward: 1.5 });
    let earlier = if from == 0 { "{}".to_owned() } else { format!("[{from}]") };
    Tally { from, through, earlier, summary: format!("[{through}]"), users: users.into() }
}

fn an_id_is_stored_once(store: &dyn Store) {
    const ID: &str = "a\0'; --é";
    let first = || Outcome::Repeated(record(ID, "first").into());
    assert_eq!(write(store, [decision(ID, "first"), decision(ID, "second")]), [Outcome::Done, first()]);
    assert_eq!(write(store, [decision(ID, "third"), decision("a", "u")]), [first(), Outcome::Done]);
    assert_eq!((store.pending().unwrap(), ids(store)), (2, vec![ID.to_owned(), "a".to_owned()]));
    assert!(store.find("b").unwrap().is_none() && store.find(ID).unwrap().is_some_and(|stored| stored.share == 0.5));
}

fn rewards_count_once_and_are_late_after_the_window(store: &dyn Store) {
    let rewarded = |late, repeated| Outcome::Rewarded { late, repeated, ignored: false, revises: false };
    write(store, [decision("a", "u")]);
    let click = || reward("a", 1, 1.0, Some("click"));
    let outcomes = write(
        store,
        [click(), click(), reward("a", 1, 2.0, None), reward("b", 1, 1.0, None), reward("a", 2, 1.0, None)],
    );
    assert_eq!(
        outcomes[..4],
        [rewarded(false, false), rewarded(false, true), rewarded(false, false), Outcome::NoDecision]
    );
    assert!(matches!(outcomes[4], Outcome::Refused { field: "action", .. }));
    store.lead(Duration::from_secs(3600), RULE, Position::default()).unwrap();
    assert_eq!(store.find("a").unwrap().unwrap().learned((0.0, 9.0)).unwrap().rewards, [None, Some(3.0)]);
    close(store);
    assert_eq!(write(store, [click(), reward("a", 0, 5.0, None)]), [rewarded(false, true), rewarded(true, false)]);
    let stored = store.closed(0, store.progress().unwrap().released, 9).unwrap().remove(0);
    assert_eq!(stored.learned((0.0, 9.0)).unwrap().rewards, [Some(0.25), Some(3.0)]);
    assert_eq!(stored.acknowledged((0.0, 4.0)).unwrap().rewards, [Some(4.0), Some(3.0)]);
}

fn a_late_reward_that_counts_is_a_change_until_it_is_skipped(store: &dyn Store) {
    const RANGE: (f64, f64) = (0.0, 9.0);
    let revising = |value, id: &str| {
        let (decision, action) = ("a".into(), Some(1.into()));
        Write::Reward(NewReward { decision, action, value, id: Some(id.into()), may_revise: true })
    };
    write(store, [decision("a", "u"), revising(1.0, "click")]);
    close(store);
    let outcomes = write(store, [revising(2.0, "buy"), revising(2.0, "buy"), reward("a", 1, 7.0, None)]);
    let late = |repeated, revises| Outcome::Rewarded { late: true, repeated, ignored: false, revises };
    assert_eq!(outcomes, [late(false, true), late(true, true), late(false, false)]);
    write(store, [Write::Change(Change::Pause)]);
    write(store, [revising(4.0, "more")]);
    let (entries, stored) = (store.changes(0, 9).unwrap(), store.find("a").unwrap().unwrap());
    let Change::Revise(revision) = &entries[2].change else { panic!("{entries:?}") };
    let (decision, old) = revision.read(RANGE).unwrap();
    assert_eq!((entries.len(), old, decision), (3, vec![Some(0.25), Some(3.0)], stored.learned(RANGE).unwrap()));
    assert_eq!([0, 1, 3].map(|at| stored.learned_at(at, RANGE).unwrap().rewards[1]), [1.0, 3.0, 7.0].map(Some));
    assert_eq!(store.revisions(1, 9, 9).unwrap(), [(3, "a".to_owned())]);

    let (folder, (bandit, snapshot)) = (tempfile::tempdir().unwrap(), store.snapshot().unwrap());
    Sqlite::import(folder.path(), &bandit, &*snapshot).unwrap();
    assert_eq!(Sqlite::visit(folder.path()).unwrap().find("a").unwrap(), Some(stored));
    let skip = Change::Resume { skip_through: 1, skip_after: Some(1), skip_revisions_after: Some(2) };
    write(store, [Write::Change(skip)]);
    assert_eq!(store.revisions(0, 9, 9).unwrap(), [(1, "a".to_owned())]);
    assert_eq!(store.find("a").unwrap().unwrap().learned(RANGE).unwrap().rewards[1], Some(3.0));
}

fn only_an_open_decision_can_be_cancelled(store: &dyn Store) {
    let cancel = |id: &str| Write::Cancel(id.into());
    write(store, [decision("a", "u")]);
    close(store);
    write(store, [decision("b", "u"), decision("c", "u")]);
    let outcomes = write(store, [cancel("a"), cancel("c"), cancel("c"), reward("c", 0, 1.0, None)]);
    assert_eq!(outcomes, [Outcome::Closed, Outcome::Done, Outcome::NoDecision, Outcome::NoDecision]);
    assert_eq!(store.pending().unwrap(), 1);
    close(store);
    assert_eq!(ids(store), ["a", "b"]);
}

fn erasing_leaves_nothing_of_the_user(store: &dyn Store) {
    let user = User::from("u").key() as i64;
    write(store, [decision("a", "u"), decision("b", "v")]);
    close(store);
    write(store, [decision("c", "u"), reward("c", 0, 1.0, None)]);
    assert!(store.add_tally(&tally(0, 2, user)).unwrap());
    let changes = [Change::Pause, Change::Forget { user }];
    assert_eq!(write(store, changes.clone().map(Write::Change)), [Outcome::Changed(1), Outcome::Changed(2)]);
    assert_eq!((ids(store), store.pending().unwrap(), store.erased().unwrap()), (vec!["b".to_owned()], 0, vec![user]));
    assert_eq!(store.user_totals(&[user]).unwrap(), []);
    assert_eq!(store.changes(0, 9).unwrap().into_iter().map(|entry| entry.change).collect::<Vec<_>>(), changes);
}

fn a_tally_counts_once(store: &dyn Store) {
    let added = [tally(0, 3, -4), tally(0, 4, -4), tally(3, 5, 8)].map(|tally| store.add_tally(&tally).unwrap());
    assert_eq!((added, store.summary().unwrap()), ([true, false, true], (5, "[5]".to_owned())));
    let only_revisions = || store.add_tally(&Tally { summary: "[5.5]".into(), ..tally(5, 5, 8) }).unwrap();
    assert_eq!([only_revisions(), only_revisions()], [true, false]);
    assert_eq!(store.user_totals(&[-4, 0]).unwrap(), tally(0, 3, -4).users);
    assert_eq!(store.user_totals_from(-3, 1).unwrap(), tally(3, 5, 8).users);
}

fn pruning_spares_what_is_not_saved(store: &dyn Store) {
    write(store, [decision("a", "u"), decision("b", "u"), decision("c", "u")]);
    write(
        store,
        [Change::Pause, Change::Resume { skip_through: 0, skip_after: None, skip_revisions_after: None }]
            .map(Write::Change),
    );
    close(store);
    let (bandit, saved) = marked(store, 2, 1);
    assert!(store.save_model(&bandit).unwrap() && store.add_tally(&tally(0, 1, 0)).unwrap());
    let left = |retention| {
        while store.prune(Duration::from_secs(retention), saved).unwrap() {}
        (ids(store).concat(), store.progress().unwrap().pruned)
    };
    assert_eq!([left(3600), left(0)], [("abc".into(), 0), ("bc".into(), 1)]);
    assert!(store.add_tally(&tally(1, 3, 0)).unwrap());
    assert_eq!(left(0), ("c".into(), 2));
    assert_eq!(store.changes(0, 9).unwrap().iter().map(|entry| entry.number).collect::<Vec<_>>(), [2]);
}

fn a_snapshot_stays_as_it_was_and_copies_whole(store: &dyn Store) {
    write(store, [decision("a", "u"), decision("b", "v"), reward("a", 0, 1.0, Some("x"))]);
    close(store);
    write(store, [decision("c", "u"), reward("c", 1, 2.0, None), reward("a", 1, 3.0, None)]);
    let kept = ["first", "second"].map(|note| store.keep_model(&marked(store, 9, 9).0, note).unwrap());
    write(store, [Change::Forget { user: 5 }, Change::Swap { model: 2, relearn_after: None }].map(Write::Change));
    assert!(
        kept == [1, 2]
            && store.add_tally(&tally(0, 2, 6)).unwrap()
            && store.save_model(&marked(store, 1, 0).0).unwrap()
    );
    let (before, (bandit, snapshot)) = (all(store), store.snapshot().unwrap());
    write(store, [decision("d", "u"), Write::Cancel("c".into())]);

    let folder = tempfile::tempdir().unwrap();
    Sqlite::import(folder.path(), &bandit, &*snapshot).unwrap();
    let copy = Sqlite::visit(folder.path()).unwrap();
    assert_eq!((all(&copy), copy.pending().unwrap(), copy.erased().unwrap()), (before, 1, vec![5]));
    assert_eq!((copy.summary().unwrap().0, copy.user_totals(&[6]).unwrap()), (2, tally(0, 2, 6).users));
    let learned = |kept| Position::of(&copy.load_model(kept).unwrap()).unwrap().learned;
    assert_eq!((learned(None), learned(Some(2)), copy.kept_models().unwrap().len()), (1, 9, 1));
    drop(snapshot);
    store.drop_model(1).unwrap();
    assert!(store.load_model(Some(1)).is_err() && store.load_model(Some(2)).is_ok());
}

fn skips_and_flags_are_kept_and_skips_are_copied(store: &dyn Store) {
    let flags = Flags { holdout: 0.25, default_reward: Some(1.0), ..Flags::default() };
    close(store);
    assert_eq!(store.flags().unwrap(), None);
    store.set_flags(&flags).unwrap();
    assert_eq!(store.flags().unwrap(), Some(flags));
    let resume = |skip_after| Change::Resume { skip_through: 8, skip_after, skip_revisions_after: None };
    write(store, [None, Some(3)].map(resume).map(Write::Change));
    let (folder, (bandit, snapshot)) = (tempfile::tempdir().unwrap(), store.snapshot().unwrap());
    Sqlite::import(folder.path(), &bandit, &*snapshot).unwrap();
    assert_eq!(Sqlite::visit(folder.path()).unwrap().skipped().unwrap(), [Skipped { change: 2, after: 3, through: 8 }]);
}
