//! Backups, swaps and pauses.

use crate::load::Load;
use crate::server::{Server, wait_until, wideband};
use crate::{builder, exported, model, refusal, run, saved, with_each_store};
use serde_json::{Value, json};
use std::fs;
use std::process::Stdio;
use std::sync::atomic::Ordering::SeqCst;
use wideband::{Bandit, Catalog, Matrix};

const FLAGS: &str = "--reward-window 30ms --checkpoint-every 0s";

fn decide(server: &Server, count: usize) {
    (0..count).for_each(|_| _ = server.client().ok("POST", "/v1/decisions", json!({"context": [1, 0]})));
}

#[test]
fn twenty_backups_under_load_have_all_that_was_acknowledged_before() {
    with_each_store(model, |place| {
        let (server, scratch, mut before) = (Server::start(place, FLAGS), tempfile::tempdir().unwrap(), Vec::new());
        let load = Load::run(vec![server.address.clone()], |load| {
            for number in 0..20 {
                load.wait_for_steps(10);
                before.push(load.acknowledged.lock().unwrap().clone());
                run(&[&"backup", &place, &scratch.path().join(format!("backup-{number}"))]);
            }
        });
        assert_eq!(load.failures.load(SeqCst), 0);
        for (number, acknowledged) in before.iter().enumerate() {
            let restored = scratch.path().join(format!("restored-{number}"));
            run(&[&"restore", &scratch.path().join(format!("backup-{number}")), &restored]);
            let server = Server::start(&restored, "--reward-window 0s");
            acknowledged.check(&server, false);
            server.settle();
            let shown: usize =
                exported(&restored).iter().map(|record| record["actions"].as_array().unwrap().len()).sum();
            assert_eq!(server.metric("model_updates"), shown as f64);
        }
    });
}

#[test]
fn a_damaged_backup_and_a_folder_in_use_are_refused() {
    let (model, scratch) = (model(), tempfile::tempdir().unwrap());
    let (backup, restored) = (scratch.path().join("backup"), scratch.path().join("restored"));
    decide(&Server::start(model.path(), ""), 3);
    run(&[&"backup", &model.path(), &backup]);
    assert!(refusal(&[&"backup", &model.path(), &backup]).contains("exists already"));
    assert!(refusal(&[&"restore", &backup, &model.path()]).contains("exists already"));
    assert!(refusal(&[&"restore", &model.path(), &restored]).contains("not a backup"));
    for file in fs::read_dir(&backup).unwrap().flatten().map(|file| file.path()) {
        let bytes = fs::read(&file).unwrap();
        if file.extension().is_some_and(|ending| ending == "wb" || ending == "sqlite") {
            let mut damaged = bytes.clone();
            damaged[bytes.len() - 1] ^= 1;
            fs::write(&file, damaged).unwrap();
            assert!(refusal(&[&"restore", &backup, &restored]).contains("corrupt"));
            fs::write(&file, bytes).unwrap();
        }
    }
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 1);
    run(&[&"restore", &backup, &restored]);
}

#[test]
fn twenty_swaps_under_load_fail_no_request_and_keep_the_catalog() {
    with_each_store(model, |place| {
        let server = Server::start(place, &format!("{FLAGS} --keep-models 4"));
        let offline = [saved(builder().policy(wideband::Greedy::default()).reward_range(0.0, 1.0)), model()];
        let load = Load::run(vec![server.address.clone()], |load| {
            wait_until(|| server.metric("leader") == 1.0);
            for number in 0..20 {
                load.wait_for_steps(10);
                run(&[&"swap", &place, &"--to", &offline[number % 2].path(), &"--relearn"]);
                let policy = &server.client().ok("GET", "/v1/settings", "")["policy"]["name"];
                assert_eq!(policy, ["greedy", "spanner-igw"][number % 2]);
            }
        });
        assert_eq!(load.failures.load(SeqCst), 0);
        let acknowledged = load.acknowledged.into_inner().unwrap();
        acknowledged.check_learned(&server);
        acknowledged.check(&server, true);
        wait_until(|| {
            decide(&server, 1);
            run(&[&"models", &place]).lines().count() == 1 + 4
        });
    });
}

#[test]
fn a_rollback_relearns_only_if_asked_and_brings_no_action_back() {
    with_each_store(model, |place| {
        let server = Server::start(place, "--reward-window 0s --checkpoint-every 0s --keep-every 0s --keep-models 99");
        let kept = || serde_json::from_str::<Vec<Value>>(&run(&[&"models", &place, &"--json"])).unwrap();
        let swap = |number: &Value, flag: &str| {
            run(&[&"swap", &place, &format!("--kept={number}"), &flag]);
            server.settle();
            server.metric("model_updates")
        };
        decide(&server, 1);
        wait_until(|| !kept().is_empty());
        let yesterday = kept()[0]["number"].clone();
        decide(&server, 5);
        server.client().ok("DELETE", "/v1/actions/a1", "");
        server.settle();
        assert_eq!(swap(&yesterday, "--json"), 1.0);
        decide(&server, 2);
        server.settle();
        assert_eq!(server.metric("model_updates"), 3.0);
        assert_eq!((swap(&yesterday, "--relearn"), server.metric("catalog_actions")), (8.0, 11.0));

        let other = saved(Bandit::builder(Catalog::new(Matrix::from_rows(&[[1.0]]).unwrap()).unwrap(), 2));
        assert!(refusal(&[&"swap", &place, &"--to", &other.path()]).contains("the one in service has"));
        assert!(refusal(&[&"swap", &place, &"--kept=999"]).contains("no model with the number 999"));
    });
}

#[test]
fn a_pause_outlasts_a_crash_and_what_closed_in_it_is_learned_or_skipped() {
    with_each_store(model, |place| {
        let counted = |server: &Server| server.client().ok("GET", "/v1/lift", "")["bandit"]["decisions"].clone();
        let server = Server::start(place, "--reward-window 0s");
        server.client().ok("POST", "/v1/learning/pause", "");
        decide(&server, 3);
        wait_until(|| counted(&server) == 3);
        drop(server);
        let server = Server::start(place, "--reward-window 0s");
        server.client().ok("DELETE", "/v1/actions/a1", "");
        assert_eq!(
            ["learning_paused", "learning_backlog", "model_updates"].map(|name| server.metric(name)),
            [1.0, 3.0, 0.0]
        );
        server.client().ok("POST", "/v1/learning/resume", "");
        server.settle();
        server.client().ok("POST", "/v1/learning/pause", "");
        decide(&server, 4);
        wait_until(|| server.metric("pending_decisions") == 0.0);
        server.client().ok("POST", "/v1/learning/resume", json!({"skip": true}));
        decide(&server, 1);
        server.settle();
        assert_eq!((server.metric("model_updates"), counted(&server)), (4.0, json!(8)));

        let untrained = model();
        run(&[&"swap", &place, &"--to", &untrained.path(), &"--relearn"]);
        server.settle();
        assert_eq!((server.metric("model_updates"), exported(place).len()), (4.0, 4));
        assert_eq!(run(&[&"export", &place, &"--include-skipped"]).lines().count(), 8);
    });
}

#[test]
fn a_restore_fills_a_mount_point_in_place_and_clears_what_killed_commands_left() {
    use std::os::unix::fs::MetadataExt;
    let (model, scratch) = (model(), tempfile::tempdir().unwrap());
    let (backup, disk) = (scratch.path().join("backup"), scratch.path().join("disk"));
    decide(&Server::start(model.path(), ""), 3);
    // A snapshot waits for this lock, which keeps the backup unfinished.
    let pruning = fs::File::open(model.path().join(".snapshot.lock")).unwrap();
    pruning.lock().unwrap();
    let mut killed = wideband().arg("backup").arg(model.path()).arg(&backup).spawn().unwrap();
    let entries = || fs::read_dir(&scratch).unwrap().flatten().map(|entry| entry.path()).collect::<Vec<_>>();
    wait_until(|| entries().iter().any(|draft| draft.join(".draft.lock").exists()));
    killed.kill().and_then(|()| killed.wait()).and_then(|_| pruning.unlock()).unwrap();
    wait_until(|| fs::File::open(entries()[0].join(".draft.lock")).unwrap().try_lock_shared().is_ok());
    run(&[&"backup", &model.path(), &backup]);
    assert_eq!(entries(), std::slice::from_ref(&backup));

    fs::create_dir_all(disk.join("lost+found")).unwrap();
    let inode = disk.metadata().unwrap().ino();
    run(&[&"restore", &backup, &disk]);
    assert_eq!((disk.metadata().unwrap().ino(), Server::start(&disk, "").metric("pending_decisions")), (inode, 3.0));
}

#[test]
fn a_hangup_stops_the_server_unless_it_runs_under_nohup() {
    let (model, mut nohup) = (model(), std::process::Command::new("nohup"));
    nohup.arg(wideband().get_program()).stdin(Stdio::null()).stdout(Stdio::null());
    let server = Server::start_with(nohup, model.path(), "");
    server.signal("HUP");
    decide(&server, 50);
    assert!(!server.has_logged("stopping"));
    server.terminate();
    let mut plain = std::process::Command::new("env");
    plain.arg("--default-signal=HUP").arg(wideband().get_program());
    // The tests may run under nohup themselves, and only GNU's env can undo that.
    let mut server = Server::start_with(if cfg!(target_os = "linux") { plain } else { wideband() }, model.path(), "");
    server.signal("HUP");
    assert!(server.process.wait().unwrap().success());
}

#[test]
fn inspect_says_when_it_shows_a_served_models_last_save() {
    let model = model();
    let warning = || String::from_utf8(wideband().arg("inspect").arg(model.path()).output().unwrap().stderr).unwrap();
    let server = Server::start(model.path(), "");
    assert!(warning().contains("last save"));
    server.terminate();
    assert_eq!(warning(), "");
}

#[test]
fn the_horizon_and_the_regret_bound_can_be_cleared() {
    let model = model();
    let configure = |flags: &str| {
        let output =
            wideband().arg("configure").arg(model.path()).arg("--json").args(flags.split(' ')).output().unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["settings"].clone()
    };
    let both = |settings: Value| (settings["horizon"].as_u64(), settings["regret_bound"].as_f64());
    let by_command = || {
        assert_eq!(both(configure("--horizon 100 --regret-bound 5")), (Some(100), Some(5.0)));
        assert_eq!(both(configure("--regret-bound none")), (Some(100), None));
        assert_eq!(both(configure("--regret-bound 6")), (Some(100), Some(6.0)));
        assert_eq!(both(configure("--horizon none")), (None, None));
    };
    by_command();
    let server = Server::start(model.path(), "");
    by_command();
    let patch = |body| both(server.client().ok("PATCH", "/v1/settings", body));
    assert_eq!(patch(json!({})), (None, None));
    assert_eq!(patch(json!({"horizon": 9, "regret_bound": 2})), (Some(9), Some(2.0)));
    assert_eq!(patch(json!({"explore": 0.5})), (Some(9), Some(2.0)));
    assert_eq!(patch(json!({"horizon": null})), (None, None));
}
