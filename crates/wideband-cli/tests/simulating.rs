//! `simulate`, `tune`, `spanner` and `embed`, run as a user runs them.

use serde_json::Value;
use std::fs;
use std::process::{Command, Output};
use tempfile::TempDir;
use wideband::Matrix;
use wideband_io::{ReadOptions, read_embeddings, write_npy};

const ACTIONS: usize = 40;
const ROUNDS: usize = 1500;

/// A folder that holds a task called `task`. Actions lie on a circle, and the one nearest the context is right.
struct Folder(TempDir);

fn on_circle(turn: f32) -> [f32; 2] {
    (turn * std::f32::consts::TAU).sin_cos().into()
}

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        fs::create_dir(folder.path("task")).unwrap();
        let actions: Vec<_> = (0..ACTIONS).map(|action| on_circle(action as f32 / ACTIONS as f32)).collect();
        let right = |round: usize| round * 7 % ACTIONS;
        let contexts: Vec<_> = (0..ROUNDS).map(|round| actions[right(round)]).collect();
        write_npy(folder.path("task/actions.npy"), &Matrix::from_rows(&actions).unwrap()).unwrap();
        write_npy(folder.path("task/contexts.npy"), &Matrix::from_rows(&contexts).unwrap()).unwrap();
        let labels: String =
            (0..ROUNDS).map(|round| format!("{} {}\n", right(round), (right(round) + 1) % ACTIONS)).collect();
        fs::write(folder.path("task/labels.txt"), labels).unwrap();
        folder
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn run_on(&self, kernel: &str, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_wideband"));
        command.args(arguments.split(' ')).env("WIDEBAND_KERNEL", kernel).current_dir(&self.0).output().unwrap()
    }

    fn json(&self, arguments: &str) -> Value {
        let output = self.run_on("", &format!("{arguments} --json"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    #[track_caller]
    fn assert_refuses(&self, arguments: &str, words: &[&str]) {
        let output = self.run_on("", arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && output.stdout.is_empty(), "{arguments}: {message}");
        assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks one of {words:?}");
    }
}

#[test]
fn simulate_reports_logs_and_plots() {
    let folder = Folder::new();
    let report = folder
        .json("simulate task --seed 3 --seeds 3 --supervised-rounds 100 --rounds 1100 --log log.jsonl --plot plot.svg");
    assert_eq!((&report["rounds"], &report["actions"]), (&1000.into(), &ACTIONS.into()));
    assert!((report["best_constant"].as_f64().unwrap() - 0.05).abs() < 0.002);
    let reward = report["reward"].as_f64().unwrap();
    assert!(
        reward > 0.1
            && report["reward_ci"][0].as_f64().unwrap() <= reward
            && reward <= report["reward_ci"][1].as_f64().unwrap()
    );

    let log = fs::read_to_string(folder.path("log.jsonl")).unwrap();
    let logged = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["rewards"][0].as_f64().unwrap());
    assert!((logged.sum::<f64>() / 3000.0 - reward).abs() < 1e-12);
    assert!(fs::read_to_string(folder.path("plot.svg")).unwrap().contains("<polyline"));

    let alone = folder.json("simulate task --seed 4 --supervised-rounds 100 --rounds 1100 --threads 1");
    assert_eq!((&alone["reward"], &alone["reward_ci"]), (&report["rewards"][1], &Value::Null));
}

#[test]
fn the_kernel_can_be_overridden() {
    let folder = Folder::new();
    let portable: Value = serde_json::from_slice(&folder.run_on("portable", "simulate task --json").stdout).unwrap();
    assert_eq!(portable["reward"], folder.json("simulate task")["reward"]);
    assert!(String::from_utf8_lossy(&folder.run_on("mmx", "simulate task").stderr).contains("WIDEBAND_KERNEL"));
}

#[test]
fn tuned_settings_are_read_back_and_flags_override_them() {
    let folder = Folder::new();
    let best = &folder.json("tune task --recipe paper --trials 4 --out best.json")["settings"];
    let spelled_out = format!(
        "simulate task --recipe paper --gamma {} --learning-rate {}",
        best["policy"]["gamma"], best["learning_rate"]
    );
    assert_eq!(folder.json("simulate task --config best.json")["reward"], folder.json(&spelled_out)["reward"]);
    let model = folder.json("init model --context-dim 2 --config best.json --gamma 5 --reward-range -5,1000");
    assert_eq!(
        (&model["settings"]["policy"]["gamma"], &model["settings"]["learning_rate"]),
        (&5.0.into(), &best["learning_rate"])
    );
    assert_eq!(model["settings"]["reward_range"], serde_json::json!([-5.0, 1000.0]));
}

#[test]
fn spanner_and_embed_describe_what_they_made() {
    let folder = Folder::new();
    let spanner = folder.json("spanner task/actions.npy --c 1");
    let rows: Vec<i64> = spanner["actions"].as_array().unwrap().iter().map(|row| row.as_i64().unwrap()).collect();
    assert_eq!(
        (&spanner["rank"], (rows[0] - rows[1]).rem_euclid(20)),
        (&2.into(), 10),
        "a right angle is the only 1-spanner"
    );

    folder.json("embed svd task/contexts.npy --dim 1 --out svd.npy --prior-out prior.npy");
    folder.json("embed hellinger task/labels.txt --dim 3 --supervised-rounds 5 --out labels.jsonl");
    let read = |name: &str| read_embeddings(folder.path(name), &ReadOptions::default()).unwrap();
    assert_eq!(
        [read("svd.npy"), read("prior.npy")].map(|read| (read.matrix.rows(), read.matrix.columns())),
        [(ROUNDS, 1), (1, 2)]
    );
    assert_eq!(read("labels.jsonl").ids.unwrap(), [0, 1, 7, 8, 14, 15, 21, 22, 28, 29].map(wideband::Action::Int));
    assert_eq!(
        folder.json("simulate task --hellinger 3 --supervised-rounds 5 -k 3 --explore-slots 2")["actions"],
        ACTIONS
    );
}

#[test]
fn bad_input_is_refused_with_file_place_and_cause() {
    let folder = Folder::new();
    fs::write(folder.path("old.jsonl"), "kept").unwrap();
    fs::write(folder.path("typo.json"), r#"{"gama": 1}"#).unwrap();
    folder.assert_refuses("simulate task --gamma -1 --log old.jsonl", &["gamma"]);
    folder.assert_refuses("simulate task -k 41 --log old.jsonl", &["only 40 actions"]);
    folder.assert_refuses("simulate task --supervised-rounds 9000", &["no round is left"]);
    folder.assert_refuses("simulate task --reward-range 2,3", &["outside the reward range"]);
    folder.assert_refuses("simulate task --config typo.json", &["typo.json", "gama", "line 1"]);
    folder.assert_refuses("simulate task --prior task/actions.npy", &["must be 2 x 2"]);
    folder.assert_refuses("simulate nowhere", &["nowhere"]);
    assert_eq!(fs::read_to_string(folder.path("old.jsonl")).unwrap(), "kept");

    let whole = fs::read(folder.path("task/contexts.npy")).unwrap();
    fs::write(folder.path("task/contexts.npy"), [&whole[..whole.len() - 4], &f32::NAN.to_le_bytes()].concat()).unwrap();
    folder.assert_refuses("simulate task", &["contexts.npy", "1499", "NaN"]);
    fs::write(folder.path("task/contexts.npy"), &whole[..whole.len() - 5]).unwrap();
    folder.assert_refuses("simulate task", &["contexts.npy", "cut off"]);
    fs::write(folder.path("task/contexts.npy"), whole).unwrap();
    fs::write(folder.path("task/labels.txt"), "0\n".repeat(ROUNDS - 1) + "40\n").unwrap();
    folder.assert_refuses("simulate task", &["labels.txt", "1500", "40"]);
}
