//! What the pages say of the model and of its decisions.

use crate::server::{Server, wideband};
use crate::{builder, model, saved};
use serde_json::{Value, json};
use wideband::Prior;

fn page(server: &Server, path: &str) -> String {
    let (status, page) = server.client().send("GET", path, "").unwrap();
    assert_eq!(status, 200, "{page}");
    page
}

#[test]
fn the_status_page_says_what_was_learned_and_what_exploring_costs() {
    let model = saved(builder().prior(Prior::Identity).explore(0.5));
    let server = Server::start(model.path(), "");
    let (mut client, mut forgone, mut best) = (server.client(), 0.0, 0.0);
    // Nothing is learned while the windows are open, so the best action's prediction stays.
    let top = client.ok("POST", "/v1/rank", json!({"context": [1, 0]}))["rewards"][0].as_f64().unwrap();
    for id in 0..100 {
        let decision = client.ok("POST", "/v1/decisions", json!({"id": id.to_string(), "context": [1, 0]}));
        let predicted = client.ok("GET", &format!("/v1/decisions/{id}"), "")["predictions"][0].as_f64().unwrap();
        (forgone, best) = (forgone + top - predicted, best + top);
        let reward = if decision["actions"][0] == "a3" { 10 } else { 0 };
        client.ok("POST", &format!("/v1/decisions/{id}/reward"), json!({"reward": reward}));
    }
    let status = page(&server, "/");
    assert!(
        forgone > 0.0 && status.contains(&format!("Cost of exploring<dd>{:.1}%", 100.0 * forgone / best)),
        "{status}"
    );
    assert!(status.contains("Rewards learned<dd>0<") && !status.contains("item_bias"));
    server.terminate();
    let server = Server::start(model.path(), "--reward-window 0s");
    server.settle();
    let status = page(&server, "/");
    assert!(
        ["Rewards learned<dd>100<", "<td>item_bias<td>", "<td>prior<td>"].iter().all(|text| status.contains(text)),
        "{status}"
    );
}

#[test]
fn a_page_says_why_one_decision_was_made() {
    let model = saved(builder().prior(Prior::Identity).explore(1.0));
    let server = Server::start(model.path(), "--reward-window 0s");
    assert!(page(&server, "/why").contains("Give a decision's id"));
    let mut client = server.client();
    client.ok("PUT", "/v1/actions/%3Cb%3E", json!({"embedding": [0, -1]}));
    let record = |id: String| -> Value {
        let request = json!({"id": id, "context": [1, 0], "k": 3, "pins": {"0": "<b>"}, "exclude": ["a0"]});
        client.ok("POST", "/v1/decisions", request);
        client.ok("GET", &format!("/v1/decisions/{}", id.replace("'<i>", "%27%3Ci%3E")), "")
    };
    let record =
        (0..100).map(|at| format!("'<i>{at}")).map(record).find(|record| record["explored"] == json!([2])).unwrap();
    server.settle();
    let id = record["id"].as_str().unwrap().replace("'<i>", "%27%3Ci%3E");
    let (why, action) =
        (page(&server, &format!("/why?id={id}")), |slot: usize| record["actions"][slot].as_str().unwrap());
    for text in [
        "<td>&lt;b&gt;<td>pinned<td>100.0%".to_owned(),
        format!("<td>{}<td>best by prediction", action(1)),
        format!("<td>{}<td>exploring<td>{:.1}%", action(2), 100.0 * record["probabilities"][2].as_f64().unwrap()),
        format!("limited by exclude. Exploring gave up a predicted {:.4}", record["forgone"].as_f64().unwrap()),
        ">prior<".to_owned(),
        "(not drawn)".to_owned(),
    ] {
        assert!(why.contains(&text), "{text}: {why}");
    }
    assert!(!why.contains("<b>") && !why.contains("'<i>") && why == page(&server, "/why"));
    assert_eq!(server.client().status("GET", "/why?id=none", ""), 404);
}

#[test]
fn the_read_only_token_opens_no_decision() {
    let (model, mut command) = (model(), wideband());
    command.env("WIDEBAND_TOKEN", "writer").env("WIDEBAND_READ_TOKEN", "reader");
    let server = Server::start_with(command, model.path(), "");
    let statuses = ["reader", "writer"].map(|token| {
        let mut client = server.client();
        client.headers = format!("Authorization: Bearer {token}\r\n");
        ["/", "/why"].map(|path| client.status("GET", path, ""))
    });
    assert_eq!(statuses, [[200, 403], [200, 200]]);
}
