//! Models that each released format version wrote. They must open for ever, so these files never change.

use crate::world::*;
use std::fs;
use std::path::{Path, PathBuf};
use wideband::{
    Action, Actions, Attributes, Bandit, Candidates, Catalog, Decision, Filter, ModelKind, Prior, Recipe, Request,
    Space, SpannerGreedy, SquareCb,
};

/// Beside each model: the decisions that the release which saved it made next.
const NEXT: &str = "next.jsonl";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

fn folders(parent: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(parent).unwrap().map(|entry| entry.unwrap().path())
}

fn request_of(decision: &Decision) -> Request<'_> {
    let request = decision.candidates.iter().cloned().fold(Request::new(&decision.context), Request::candidates);
    let request = decision.candidates_with_ids.iter().cloned().fold(request, Request::candidates_with_ids);
    let request = decision.placement.iter().cloned().fold(request, Request::placement);
    let request = decision.user.iter().cloned().fold(request, Request::user);
    decision.filter.iter().cloned().fold(request, Request::filter)
}

fn assert_same_draw(bandit: &Bandit, expected: &Decision, folder: &Path) {
    let found = bandit.decide(request_of(expected)).unwrap();
    assert_eq!(
        (&found.id, &found.support, &found.catalog),
        (&expected.id, &expected.support, &expected.catalog),
        "{folder:?}"
    );
    // The standard library's `exp` and `ln` may differ in their last bit between systems.
    let mut pairs = found.support_probabilities.iter().zip(&expected.support_probabilities);
    assert!(pairs.all(|(found, expected)| (found - expected).abs() < 1e-6));
}

/// What release 1 predicts without its bonus and its memory, for the first four of each next decision's support. The
/// figures are shares of the span of the rewards that the model had seen, which comes first.
fn version_1_predictions(folder: &Path) -> (f64, [[f64; 4]; 3]) {
    match folder.file_name().unwrap().to_str().unwrap() {
        "default" => (
            0.6706,
            [[0.908, 0.0494, 0.3661, 0.0055], [0.8855, 0.0213, 0.0547, 0.8199], [0.7045, 0.3561, 0.2343, 0.4871]],
        ),
        "deep-approximate" => (
            0.8588,
            [[0.6089, 0.502, 0.5354, 0.5176], [0.6634, 0.4675, 0.5719, 0.4539], [0.6708, 0.6157, 0.6468, 0.3813]],
        ),
        "per-request" => (
            0.4511,
            [[0.7232, 0.7135, 0.4587, 0.1091], [0.6961, 0.2432, 0.5026, 0.1792], [0.6002, 0.505, 0.3999, 0.3168]],
        ),
        name => panic!("{name} does not have the default recipe"),
    }
}

fn assert_same_predictions(bandit: &Bandit, expected: &[Decision], folder: &Path) {
    let ((span, shares), (low, high)) = (version_1_predictions(folder), bandit.settings().reward_range);
    for (decision, shares) in expected.iter().zip(shares) {
        let ranking = bandit.ranking(request_of(decision).k(1000)).unwrap();
        let share = |action: &Action| {
            ranking.rewards[ranking.actions.iter().position(|ranked| ranked == action).unwrap()] / (span * (high - low))
        };
        // The shares have an unknown origin, and the memory may raise an action.
        let mut excesses: Vec<f64> =
            decision.support.iter().zip(shares).map(|(action, old)| share(action) - old).collect();
        excesses.sort_by(f64::total_cmp);
        assert!(excesses[2] - excesses[0] < 1e-3, "{folder:?}: {excesses:?}");
    }
}

#[test]
fn every_stored_model_opens_and_goes_on_as_it_did() {
    let models: Vec<PathBuf> = folders(&fixtures()).flat_map(|version| folders(&version)).collect();
    assert!(models.len() >= 5);
    for folder in models {
        let mut bandit = Bandit::load(&folder).unwrap();
        let next = fs::read_to_string(folder.join(NEXT)).unwrap();
        let expected: Vec<Decision> = next.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let is_default = bandit.settings().recipe == Recipe::Auto && bandit.settings().model != ModelKind::Linear;
        if is_default && folder.starts_with(fixtures().join("v1")) {
            assert_same_predictions(&bandit, &expected, &folder);
        } else {
            expected.iter().for_each(|expected| assert_same_draw(&bandit, expected, &folder));
        }
        let updates = bandit.updates();
        expected.iter().for_each(|decision| bandit.learn(decision, 1.0).unwrap());
        assert!(updates == 100 && bandit.updates() == 103);
    }
}

#[test]
#[ignore = "run once for each new format version"]
fn write_the_fixtures_of_this_version() {
    let version = fixtures().join("v3");
    fs::create_dir(&version).expect("a version's fixtures are written only once");
    let named = Catalog::with_ids(
        unit_rows(40, DIM, 1),
        (0..40).map(|row| Action::from(format!("item {row}"))).collect::<Vec<_>>(),
    )
    .unwrap()
    .attributes(&Attributes::new().with("price", (0..40).map(f64::from)))
    .unwrap();
    let matchings = Space::matchings(vec![(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]).unwrap();
    let builders = [
        ("default", Bandit::builder(&named, DIM).prior(Prior::Identity)),
        (
            "deep-approximate",
            Bandit::builder(catalog(200).approximate(0.5).unwrap(), DIM)
                .model(ModelKind::Deep)
                .policy(SpannerGreedy::default()),
        ),
        (
            "paper",
            Bandit::builder(&named, DIM)
                .recipe(Recipe::Paper)
                .model(ModelKind::Deep)
                .action_bias(true)
                .policy(SquareCb::new(500.0)),
        ),
        ("matchings", Bandit::builder(matchings, DIM).model(ModelKind::Linear).horizon(1 << 30)),
        ("per-request", Bandit::builder(Actions::per_request(DIM), DIM).reward_range(-1.0, 1.0)),
        ("reranker", Bandit::builder(&named, DIM)),
        ("recall", Bandit::builder(catalog(400).approximate_with_recall(0.9).unwrap(), DIM).prior(Prior::Identity)),
    ];
    let contexts = unit_rows(103, DIM, 2);
    for (name, builder) in builders {
        let mut bandit = builder.seed(9).build().unwrap();
        let request = |row: usize| match (name, Request::new(contexts.row(row))) {
            ("per-request", request) => request.candidates(unit_rows(8, DIM, 3)),
            ("default", request) => {
                request.user(row as i64 % 7).placement("home").filter(Filter::new().between("price", 0.0, 35.0))
            }
            ("reranker", request) => {
                let ids: Vec<Action> = (row % 9 + 5..row % 9 + 15).map(|row| format!("item {row}").into()).collect();
                let columns = Attributes::new().with("age", (0..10).map(f64::from)).with("new", [true; 10]);
                request
                    .candidates_with_ids(Candidates::new(ids).scores((0..10).map(f64::from).collect()).columns(columns))
            }
            (_, request) => request,
        };
        if let Some(ids) = bandit.ids() {
            bandit
                .learn_labels(&unit_rows(30, DIM, 4), &ids[..30].iter().map(|id| vec![id.clone()]).collect::<Vec<_>>())
                .unwrap();
            if name == "default" {
                bandit.add_interactions((0..90).map(|row| (row as i64 % 13, ids[row * row % 37].clone()))).unwrap();
            }
            bandit.upsert(&ids[..2], &unit_rows(2, DIM, 5)).unwrap();
            bandit.remove(&ids[2..4]).unwrap();
        }
        let by_id = |decision: &Decision| f64::from(decision.action().to_string().contains('1'));
        play(&mut bandit, (0..100).map(request), if name == "reranker" { by_id } else { alignment });
        bandit.save(version.join(name)).unwrap();
        _ = [".save.lock", ".write.lock"].map(|lock| fs::remove_file(version.join(name).join(lock)).unwrap());
        let record = |row| serde_json::to_string(&bandit.decide(request(row)).unwrap()).unwrap() + "\n";
        fs::write(version.join(name).join(NEXT), (100..103).map(record).collect::<String>()).unwrap();
    }
}
