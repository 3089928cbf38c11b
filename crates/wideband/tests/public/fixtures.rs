//! Models that each released format version wrote. They must open for ever, so these files never change.

use crate::world::*;
use std::fs;
use std::path::{Path, PathBuf};
use wideband::{
    Action, Actions, Bandit, Catalog, Decision, ModelKind, Prior, Recipe, Request, Space, SpannerGreedy, SquareCb,
};

/// Beside each model: the decisions that the release which saved it made next.
const NEXT: &str = "next.jsonl";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

fn folders(parent: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(parent).unwrap().map(|entry| entry.unwrap().path())
}

#[test]
fn every_stored_model_opens_and_goes_on_as_it_did() {
    let models: Vec<PathBuf> = folders(&fixtures()).flat_map(|version| folders(&version)).collect();
    assert!(models.len() >= 5);
    for folder in models {
        let mut bandit = Bandit::load(&folder).unwrap();
        let next = fs::read_to_string(folder.join(NEXT)).unwrap();
        let expected: Vec<Decision> = next.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        for expected in &expected {
            let request = Request::new(&expected.context);
            let found = bandit.decide(expected.candidates.iter().cloned().fold(request, Request::candidates)).unwrap();
            assert_eq!(
                (&found.id, &found.support, &found.catalog),
                (&expected.id, &expected.support, &expected.catalog),
                "{folder:?}"
            );
            // The standard library's `exp` and `ln` may differ in their last bit between systems.
            assert!(
                found
                    .support_probabilities
                    .iter()
                    .zip(&expected.support_probabilities)
                    .all(|(found, expected)| (found - expected).abs() < 1e-6)
            );
        }
        let updates = bandit.updates();
        expected.iter().for_each(|decision| bandit.learn(decision, 1.0).unwrap());
        assert!(updates == 100 && bandit.updates() == 103);
    }
}

#[test]
#[ignore = "run once for each new format version"]
fn write_the_fixtures_of_this_version() {
    let version = fixtures().join("v1");
    fs::create_dir(&version).expect("a version's fixtures are written only once");
    let named = Catalog::with_ids(
        unit_rows(40, DIM, 1),
        (0..40).map(|row| Action::from(format!("item {row}"))).collect::<Vec<_>>(),
    )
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
    ];
    let contexts = unit_rows(103, DIM, 2);
    for (name, builder) in builders {
        let mut bandit = builder.seed(9).build().unwrap();
        let request = |context| {
            if name == "per-request" {
                Request::new(context).candidates(unit_rows(8, DIM, 3))
            } else {
                Request::new(context)
            }
        };
        if let Some(ids) = bandit.ids() {
            bandit
                .learn_labels(&unit_rows(30, DIM, 4), &ids[..30].iter().map(|id| vec![id.clone()]).collect::<Vec<_>>())
                .unwrap();
            bandit.upsert(&ids[..2], &unit_rows(2, DIM, 5)).unwrap();
            bandit.remove(&ids[2..4]).unwrap();
        }
        play(&mut bandit, contexts.iter().take(100).map(request), alignment);
        bandit.save(version.join(name)).unwrap();
        _ = [".save.lock", ".write.lock"].map(|lock| fs::remove_file(version.join(name).join(lock)).unwrap());
        let record = |context| serde_json::to_string(&bandit.decide(request(context)).unwrap()).unwrap() + "\n";
        fs::write(version.join(name).join(NEXT), contexts.iter().skip(100).map(record).collect::<String>()).unwrap();
    }
}
