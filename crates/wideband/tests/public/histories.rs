//! Tables of interactions, and users' histories.

use crate::world::*;
use serde_json::{Value, json};
use wideband::{Action, Attributes, Bandit, Catalog, Decision, Loader, Matrix, Past, Prior, Request};

const GROUPS: i64 = 20;
const ITEMS: i64 = 400;

fn request(json: Value) -> Request<'static> {
    serde_json::from_value(json).unwrap()
}

/// Each user has six items of one group. An item's group is its id modulo `GROUPS`.
fn table() -> impl Iterator<Item = (i64, i64)> {
    let item = |user: i64, turn: i64| (user / GROUPS * 7 + turn * (1 + user % 3 * 2)) % (ITEMS / GROUPS) * GROUPS;
    (0..600).flat_map(move |user| (0..6).map(move |turn| (user, item(user, turn) + user % GROUPS)))
}

/// The embeddings say nothing of the groups.
fn informed() -> Bandit {
    let prices = Attributes::new().with("price", (0..ITEMS).map(|row| row as f64));
    let mut bandit = Bandit::new(catalog(ITEMS as usize).attributes(&prices).unwrap(), DIM).unwrap();
    assert_eq!(bandit.add_interactions(table()).unwrap().added, 3600);
    bandit
}

fn best(bandit: &Bandit, json: Value) -> Vec<i64> {
    bandit.ranking(request(json)).unwrap().actions.iter().map(|action| action.as_int().unwrap()).collect()
}

#[test]
fn a_table_alone_ranks_what_goes_with_a_history_under_every_filter() {
    let bandit = informed();
    let own: Vec<i64> = table().filter(|row| row.0 == 7).map(|row| row.1).collect();
    let found = best(&bandit, json!({"user": 7, "exclude_history": true, "k": 8}));
    assert!(found.iter().all(|item| item % GROUPS == 7 && !own.contains(item)), "{found:?}");
    assert_eq!(best(&bandit, json!({"history": own, "exclude_history": true, "k": 8})), found);
    let found = best(&bandit, json!({"history": [3], "exclude": [3, 23], "where": {"price": {"max": 300}}, "k": 4}));
    assert!(found.iter().all(|&item| item % GROUPS == 3 && (24..=300).contains(&item)), "{found:?}");
}

#[test]
fn plain_ids_with_a_table_are_a_recommender() {
    let ids: Vec<Action> = (0..50_000).map(Action::Int).collect();
    let mut bandit = Bandit::new(Catalog::from_ids(ids).unwrap(), DIM).unwrap();
    bandit.add_interactions(table()).unwrap();
    let found = best(&bandit, json!({"user": 11, "exclude_history": true, "k": 5}));
    assert!(found.iter().all(|&item| item % GROUPS == 11 && item < ITEMS), "{found:?}");
}

#[test]
fn without_a_context_the_identity_prior_reads_the_historys_mean() {
    let rows = unit_rows(100, DIM, 4);
    let bandit = Bandit::builder(Catalog::new(rows.clone()).unwrap(), DIM).prior(Prior::Identity).build().unwrap();
    let mean: Vec<f32> = rows.row(4).iter().zip(rows.row(9)).map(|(left, right)| (left + right) / 2.0).collect();
    let by_history = best(&bandit, json!({"history": [4, 9], "exclude_history": true, "k": 10}));
    assert_eq!(by_history, best(&bandit, json!({"context": mean, "exclude": [4, 9], "k": 10})));
}

#[test]
fn unknown_items_are_counted_and_passed_over() {
    let mut bandit = informed();
    let outcome = bandit.add_interactions([(1, 5), (1, 9000)]).unwrap();
    assert_eq!((outcome.added, outcome.unknown), (1, 1));
    assert_eq!(bandit.decide(request(json!({"history": [5, 9000]}))).unwrap().unknown_ids, 1);
}

#[test]
fn clicks_join_a_history_and_forget_erases_it() {
    let mut bandit = informed();
    for round in 0..10 {
        let decision = bandit.decide(request(json!({"user": "new", "allow": [round]}))).unwrap();
        bandit.learn(&decision, f64::from(round == 4 || round == 7)).unwrap();
    }
    let history = |bandit: &Bandit| bandit.decide(request(json!({"user": "new"}))).unwrap().user_history.unwrap();
    assert_eq!(history(&bandit).items, [Action::Int(4), Action::Int(7)]);
    assert!(bandit.forget("new") && history(&bandit).items.is_empty());
    assert_eq!(bandit.interactions(), informed().interactions());
}

#[test]
fn a_late_reward_is_learned_with_the_history_as_it_was() {
    let mut bandit = informed();
    let warm_up = (0..200).map(|round| request(json!({"user": round, "exclude_history": true})));
    play(&mut bandit, warm_up, clicks(|_| 0.3));
    let decision = bandit.decide(request(json!({"user": 500, "exclude_history": true}))).unwrap();
    let record: Decision = serde_json::from_str(&serde_json::to_string(&decision).unwrap()).unwrap();
    // The click reaches the table before the reward is learned. It must not teach that repeats pay.
    let repeat = |user: i64| {
        let mut bandit = bandit.snapshot();
        bandit.add_interactions([(user, record.action().clone())]).unwrap();
        bandit.learn(&record, 1.0).unwrap();
        let parts = bandit.explain(request(json!({"history": [2]})), &[Action::Int(2)]).unwrap();
        parts[0]["history"]
    };
    assert!((repeat(500) - repeat(9000)).abs() < 1e-9);
}

#[test]
fn one_user_with_very_many_rows_costs_a_bounded_history_and_sets_no_neighbours() {
    let mut bandit = informed();
    let before = bandit.interactions();
    bandit.add_interactions((0..100_000).map(|row| ("crawler", row * 7 % ITEMS))).unwrap();
    assert!(bandit.interactions() - before <= 512);
    bandit.add_interactions(table().map(|(user, item)| (user + 1000, item))).unwrap();
    assert!(best(&bandit, json!({"history": [3], "k": 8})).iter().all(|item| item % GROUPS == 3));
}

#[test]
fn the_lists_follow_rows_that_come_one_at_a_time_and_survive_a_save() {
    let mut bandit = Bandit::builder(catalog(ITEMS as usize), DIM).max_interactions(3000).build().unwrap();
    table().for_each(|row| _ = bandit.add_interactions([row]).unwrap());
    assert!((2900..=3000).contains(&bandit.interactions()));
    let ask = json!({"history": [5, 45], "exclude_history": true, "k": 6});
    let found = best(&bandit, ask.clone());
    assert!(found.iter().all(|item| item % GROUPS == 5), "{found:?}");
    assert_eq!(best(&Loader::new().load_bytes(&bandit.to_bytes().unwrap()).unwrap(), ask), found);
}

#[test]
fn items_that_the_table_lacks_get_their_chance() {
    let mut bandit = Bandit::new(catalog(ITEMS as usize), DIM).unwrap();
    bandit.add_interactions(table().filter(|row| row.1 >= 40)).unwrap();
    let rate = |decision: &Decision| if decision.action().as_int() < Some(40) { 0.5 } else { 0.05 };
    let requests = (0..4000).map(|round| request(json!({"user": round % 600})));
    assert!(late_reward(&play(&mut bandit, requests, clicks(rate))) > 0.35);
}

#[test]
fn a_new_item_starts_from_what_its_brand_earns() {
    let brands = Attributes::new().with("brand", (0..200).map(|row| ["good", "poor"][row % 2]));
    let mut bandit = Bandit::new(catalog(200).attributes(&brands).unwrap(), DIM).unwrap();
    let rate = |decision: &Decision| [0.4, 0.05][decision.action().as_int().unwrap() as usize % 2];
    play(&mut bandit, (0..4000).map(|round| request(json!({"allow": [round % 200]}))), clicks(rate));
    let (ids, rows): (_, Matrix) = ([Action::Int(200), Action::Int(201)], unit_rows(2, DIM, 9));
    bandit.upsert_with_attributes(&ids, &rows, &Attributes::new().with("brand", ["good", "poor"])).unwrap();
    let predicted = bandit.predict(Request::default(), &ids).unwrap();
    assert!(predicted[0] > 0.25 && predicted[1] < 0.12, "{predicted:?}");
}

#[test]
fn a_click_that_is_not_learned_yet_shapes_its_users_taste_as_it_will() {
    let mut bandit = Bandit::new(catalog(ITEMS as usize), DIM).unwrap();
    let contexts = unit_rows(300, DIM, 2);
    play(
        &mut bandit,
        contexts.iter().zip(0..).map(|(context, at)| Request::new(context).user(at % 50)),
        clicks(|_| 0.2),
    );
    let taste = |bandit: &Bandit, clicked: Vec<Action>| {
        let mut request = request(json!({"user": "newcomer"}));
        request.past = Past::WithClicks(clicked);
        let parts = bandit.explain(request, &[Action::Int(7)]).unwrap();
        serde_json::to_value(&parts[0]).unwrap()["user"].as_f64().unwrap_or(0.0)
    };
    let [none, one, many] = [0, 1, 100].map(|count| taste(&bandit, vec![Action::Int(7); count]));
    let decision = bandit.decide(request(json!({"user": "newcomer", "allow": [7]}))).unwrap();
    bandit.learn(&decision, 1.0).unwrap();
    // What is learned includes the user's bias.
    let learned = taste(&bandit, Vec::new());
    assert!(none == 0.0 && (0.5 * learned..1.2 * learned).contains(&one), "{one} for {learned}");
    assert!(one < many && many < 6.0, "{many}");
}
