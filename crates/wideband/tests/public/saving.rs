use crate::world::*;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use wideband::{Action, Actions, Bandit, Error, ModelKind, Recipe, Request, Space};

fn files(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<PathBuf> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|path| !path.file_name().unwrap().to_str().unwrap().starts_with('.'));
    files.sort();
    files
}

#[test]
fn a_loaded_bandit_goes_on_exactly_as_the_original() {
    let (folder, contexts) = (tempfile::tempdir().unwrap(), unit_rows(400, DIM, 2));
    let sources: [Actions; 3] =
        [catalog(700).into(), catalog(700).approximate(0.3).unwrap().into(), Space::subsets(DIM, 2).unwrap().into()];
    for (source, actions) in sources.iter().enumerate() {
        for policy in policies().take(if source == 0 { 5 } else { 2 }) {
            for model in [ModelKind::Bilinear, ModelKind::Deep, ModelKind::Linear] {
                for recipe in [Recipe::Auto, Recipe::Paper] {
                    let builder = Bandit::builder(actions.clone(), DIM).policy(policy).model(model).recipe(recipe);
                    let mut straight =
                        builder.action_bias(source < 2 && model != ModelKind::Linear).seed(7).build().unwrap();
                    play(&mut straight, contexts.iter().take(200), alignment);
                    if source < 2 {
                        straight.upsert(&[3.into(), 900.into()], &unit_rows(2, DIM, 1)).unwrap();
                        straight.remove(&[0.into(), 8.into()]).unwrap();
                    }
                    straight.save(&folder).unwrap();
                    let [resumed, expected] = [Bandit::load(&folder).unwrap(), straight]
                        .map(|mut bandit| play(&mut bandit, contexts.iter().skip(200), alignment));
                    assert!(resumed == expected, "source {source}, {} {model:?} {recipe:?}", policy.name());
                }
            }
        }
    }
    assert_eq!(files(folder.path()).len(), 2, "files of earlier saves are removed");
}

#[test]
fn a_checkpoint_leaves_an_unchanged_catalog_alone() {
    let (folder, mut bandit) = (tempfile::tempdir().unwrap(), Bandit::new(catalog(700), DIM).unwrap());
    bandit.save(&folder).unwrap();
    let catalog_file = files(folder.path()).remove(0);
    let marked = std::time::UNIX_EPOCH + std::time::Duration::from_secs(1000);
    fs::File::options().write(true).open(&catalog_file).unwrap().set_modified(marked).unwrap();
    play(&mut bandit, unit_rows(50, DIM, 2).iter(), alignment);
    bandit.upsert(&[900.into()], &unit_rows(1, DIM, 3)).unwrap();
    bandit.save(&folder).unwrap();
    assert_eq!(fs::metadata(&catalog_file).unwrap().modified().unwrap(), marked);
    assert_eq!(Bandit::load(&folder).unwrap().action_count(), Some(701));
}

#[test]
fn damage_is_told_apart_and_saving_again_heals_it() {
    let (folder, bandit) = (tempfile::tempdir().unwrap(), Bandit::new(catalog(50), DIM).unwrap());
    bandit.save(&folder).unwrap();
    for path in files(folder.path()) {
        let whole = fs::read(&path).unwrap();
        let load_with = |bytes: &[u8]| {
            fs::write(&path, bytes).unwrap();
            Bandit::load(&folder).unwrap_err()
        };
        for length in [0, 10, whole.len() / 2, whole.len() - 1] {
            assert!(matches!(load_with(&whole[..length]), Error::Truncated { .. }), "{path:?} at {length}");
        }
        for at in (0..whole.len() - 1).step_by(whole.len() / 97) {
            let mut flipped = whole.clone();
            flipped[at] ^= 0x40;
            assert!(matches!(load_with(&flipped), Error::Corrupt { .. }), "{path:?} at {at}");
        }
        bandit.save(&folder).unwrap();
        Bandit::load(&folder).unwrap();
    }
    let manifest = folder.path().join("manifest.json");
    fs::write(
        &manifest,
        fs::read_to_string(&manifest).unwrap().replace("\"format_version\": 3", "\"format_version\": 99"),
    )
    .unwrap();
    assert!(matches!(Bandit::load(&folder), Err(Error::TooNew { found: 99, .. })));
    assert!(matches!(bandit.save(&folder), Err(Error::TooNew { .. })));
}

const SAVER_FOLDER: &str = "WIDEBAND_TEST_SAVER_FOLDER";

/// Each step adds an action, learns once and notes the count, so a mix of two saves would show.
fn save_until_killed(folder: &str) {
    let mut bandit = Bandit::load(folder).unwrap();
    for _ in 0..10_000 {
        let step = bandit.updates() + 1;
        bandit.upsert(&[Action::Int(1000 + step as i64)], &unit_rows(1, DIM, step)).unwrap();
        play(&mut bandit, [&[0.1; DIM]], alignment);
        bandit.set_annotation(step.to_string());
        bandit.save(folder).unwrap();
        println!("saved {step}");
    }
}

#[test]
fn a_killed_save_leaves_the_old_or_the_new_model() {
    if let Ok(folder) = std::env::var(SAVER_FOLDER) {
        return save_until_killed(&folder);
    }
    let folder = tempfile::tempdir().unwrap();
    Bandit::new(catalog(300), DIM).unwrap().save(&folder).unwrap();
    for attempt in 0..30 {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["a_killed_save_leaves", "--nocapture"]).env(SAVER_FOLDER, folder.path()).stdout(Stdio::piped());
        let mut saver = command.spawn().unwrap();
        let mut steps = BufReader::new(saver.stdout.take().unwrap())
            .lines()
            .filter_map(|line| line.ok()?.split_once("saved ")?.1.parse::<u64>().ok());
        let first = steps.next().unwrap();
        std::thread::sleep(std::time::Duration::from_micros(attempt * 7919 % 20_000));
        saver.kill().unwrap();
        saver.wait().unwrap();
        let (acknowledged, bandit) = (steps.last().unwrap_or(first), Bandit::load(&folder).unwrap());
        assert!([acknowledged, acknowledged + 1].contains(&bandit.updates()));
        assert_eq!(
            (bandit.annotation(), bandit.action_count()),
            (&*bandit.updates().to_string(), Some(300 + bandit.updates() as usize))
        );
        bandit.decide(Request::new(&[0.1; DIM]).k(3)).unwrap();
    }
}
