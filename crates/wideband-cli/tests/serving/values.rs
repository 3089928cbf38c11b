//! The lift in value.

use crate::server::{Server, wait_until};
use crate::{exported, model, refusal, run, with_each_store};
use serde_json::{Value, json};

#[test]
fn the_lift_in_value_goes_by_the_prices_as_they_were() {
    with_each_store(model, |place| {
        let server = Server::start(place, "--holdout 0.5 --reward-window 0s --late-rewards learn");
        let mut client = server.client();
        let price = |id: &str, margin: f64| {
            let attributes = json!({"attributes": {"margin": margin, "fee": 0.5}});
            server.client().ok("PATCH", &format!("/v1/actions/{id}"), attributes)
        };
        price("a1", 2.0);
        price("a2", 5.0);
        for visit in 0..120 {
            let mut request = json!({"id": visit.to_string(), "context": [1, 0], "allow": ["a2"], "baseline": ["a1"]});
            if visit < 100 {
                (request["value"], request["cost"], request["placement"]) =
                    ("margin".into(), "fee".into(), "home".into());
            }
            client.ok("POST", "/v1/decisions", request);
        }
        price("a1", 99.0);
        price("a2", 0.0);
        server.settle();
        (0..120)
            .for_each(|visit| _ = client.ok("POST", &format!("/v1/decisions/{visit}/reward"), json!({"reward": 2})));
        let means = |lift: &Value| [lift["bandit"]["reward"].clone(), lift["baseline"]["reward"].clone()];
        wait_until(|| means(&client.ok("GET", "/v1/lift?in_value=false", "")) == [2.0, 2.0]);

        let log = tempfile::NamedTempFile::with_suffix(".jsonl").unwrap();
        run(&[&"export", &place, &"--out", &log.path()]);
        let of_log = serde_json::from_str(&run(&[&"lift", &log.path(), &"--in-value", &"--json"])).unwrap();
        let served = ["", "&placement=home"].map(|more| client.ok("GET", &format!("/v1/lift?in_value=true{more}"), ""));
        for lift in served.into_iter().chain([of_log]) {
            assert_eq!((means(&lift), &lift["lift"]), ([json!(9.5), json!(3.5)], &json!(9.5 / 3.5 - 1.0)));
            assert_eq!(
                ["bandit", "baseline"].iter().flat_map(|group| lift[group]["decisions"].as_u64()).sum::<u64>(),
                100
            );
        }
        assert_eq!(client.status("GET", "/v1/lift?in_value=margin", ""), 400);
        assert!(client.send("GET", "/", "").unwrap().1.contains("Lift in value<dd>+171.4%"));

        let plain: String = exported(place)[100..].iter().map(|record| format!("{record}\n")).collect();
        std::fs::write(&log, plain).unwrap();
        assert!(refusal(&[&"lift", &log.path(), &"--in-value"]).contains("had value or cost"));
    });
}
