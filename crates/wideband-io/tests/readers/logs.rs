use crate::files::*;
use wideband::{Action, Decision, Features};
use wideband_io::{IdType, LogReader, ReadOptions};

fn read(text: &str) -> Vec<Decision> {
    log(text, &ReadOptions::default()).unwrap()
}

#[track_caller]
fn assert_bad(text: &str, expected: &str) {
    assert_refused(log(text, &ReadOptions::default()), expected);
}

const RECORD: &str = r#"{"version":1,"id":"a","context":[1,2],"actions":[3],"probabilities":[0.5],"rewards":[1]}"#;

#[test]
fn a_record_reads_back_as_it_was_written() {
    let mut decision = Decision::default();
    decision.id = "slate".into();
    decision.context = vec![0.1, -7e-9];
    decision.actions = vec!["a".into(), "b".into()];
    decision.probabilities = vec![1.0, 0.1];
    decision.support = vec!["a".into(), "b".into(), "c".into()];
    decision.support_probabilities = vec![1.0, 0.1, 0.9];
    decision.rewards = vec![None, Some(0.0)];
    decision.weight = 2.0;
    assert_eq!(read(&serde_json::to_string(&decision).unwrap()), [decision]);
}

#[test]
fn records_take_reward_unknown_keys_and_named_features() {
    assert_eq!(read(&RECORD.replace(r#""rewards":[1]"#, r#""rewards":[null],"reward":1,"shop":{}"#)), read(RECORD));
    assert_eq!(read(&RECORD.replace(r#""rewards":[1]"#, r#""rewards":null"#))[0].rewards, [None]);
    let mut features = Features::new(64);
    features.category("country", "DE");
    assert_eq!(read(&RECORD.replace("[1,2]", r#"{"country":"DE"}"#))[0].context, features.finish().unwrap());
    assert_eq!(read(&RECORD.replace("[3]", "[3.0]")), read(RECORD));
    assert_eq!(read(""), []);
}

#[test]
fn a_bad_record_names_its_line_or_is_counted() {
    for (from, to, cause) in [
        ("[0.5]", "[0]", "the probability 0 is impossible"),
        ("[0.5]", "[1.5]", "the probability 1.5 is impossible"),
        ("[0.5]", "[\"x\"]", "probabilities: invalid type"),
        ("[1]}", "[1,0]}", "there are 1 actions, but 2 rewards"),
        ("[1]}", "[1],\"reward\":0}", "\"reward\" and \"rewards\" disagree"),
        ("[1]}", "[1", "the JSON is cut off"),
        ("[1,2]", "[1]", "the context has 1 numbers"),
        ("[3]", "[]", "the record has no actions"),
    ] {
        let text = format!("{RECORD}\n\n{}\n{RECORD}\n", RECORD.replace(from, to));
        assert_bad(&text, &format!("line 3: {cause}"));
        let file = file(text);
        let mut reader = LogReader::open(&file, &options(|o| o.skip_bad_rows = true)).unwrap();
        assert_eq!((reader.by_ref().flatten().count(), reader.description().skipped_rows), (2, 1));
    }
    assert_refused(log(RECORD.replace(":1,", ":2,"), &options(|o| o.skip_bad_rows = true)), "too new");
}

#[test]
fn vw_text_follows_its_rules() {
    let events = read("shared |u k:text\n |a x\n9:-2:0.25 tag|a:2 y:3 :0.5\n\n\n| x\n| y\n\n0:1:0.5| x\n");
    let first = &events[0];
    assert_eq!((first.action(), first.probability(), first.rewards[0]), (&Action::Int(1), 0.25, Some(2.0)));
    let same = read("shared |u k:text\n0:0:1 |a y:6 :1\n");
    assert_eq!(first.candidates.as_ref().unwrap().row(1), same[0].candidates.as_ref().unwrap().row(0));
    // No label, and a label that is a tag because it touches the bar.
    assert!(events.len() == 3 && events[1].actions.is_empty() && events[2].actions.is_empty());
    assert_bad("0:1:0.5 | a\n1:1:0.5 | b\n", "line 2: the event has a second label");
    assert_bad("shared | a\n0:x:0.5 | b\n", "line 2: the cost \"x\"");
    assert_bad("shared | a\n\n", "line 1: the event has no actions");
    assert_eq!(
        log("0:1:7 | a\n| b\n\n0:x | a\n| b\n\n0:1:1 | a\n", &options(|o| o.skip_bad_rows = true)).unwrap().len(),
        1
    );
}

const DSJSON: &str = r#"{"_label_cost":-2,"_label_probability":0.25,"_labelIndex":1,"a":[2,1],"p":[0.25,0.75],"c":{"u":{"k":"text"},"_x":1,"_multi":[{"a":{"x":1},"_tag":"t"},{"a":[0.5,2]}]}}"#;

#[test]
fn dsjson_gives_what_the_same_event_gives_as_text() {
    let mut expected = read("shared |u k:text\n|a x\n0:-2:0.25 |a :0.5 :2\n");
    expected[0].support = vec![Action::Int(1), Action::Int(0)];
    expected[0].support_probabilities = vec![0.25, 0.75];
    assert_eq!(read(DSJSON), expected);
    assert_eq!(read(&DSJSON.replacen('{', r#"{"pdrop":0.75,"#, 1))[0].weight, 4.0);
    assert_eq!(read(&DSJSON.replacen('{', r#"{"_skipLearn":true,"#, 1)), []);
    let spoilt = &read(&DSJSON.replace("[0.25,0.75]", r#"["NaN","NaN"]"#))[0];
    assert_eq!((spoilt.probability(), spoilt.support.len()), (0.25, 0));
    assert_bad(&DSJSON.replace("Index\":1", "Index\":2"), "line 1: _labelIndex 2 is not one of the event's 2 actions");
    assert_bad(&DSJSON.replacen('{', r#"{"pdrop":1,"#, 1), "pdrop 1 is impossible");
}

#[test]
fn tables_give_what_records_give() {
    let expected = read(r#"{"context":{"user_feature_0":"x"},"actions":[7],"probabilities":[0.25],"reward":1}"#);
    let mut placed = read(
        ",timestamp,item_id,position,click,propensity_score,user_feature_0,user-item_affinity_0\n0,2019,7,2,1,0.25,x,0.5\n",
    );
    assert_eq!((placed[0].slots.take(), placed), (Some(vec![1]), expected.clone()));
    for text in [
        "Action;Reward;Probability;User_Feature_0\n7;TRUE;0,25;x\n",
        r#"{"action": 7, "reward": 1, "probability": 0.25, "context": {"user_feature_0": "x"}}"#,
    ] {
        assert_eq!(read(text), expected, "{text}");
    }
    let text = "shown,bought,p,user_feature_0,revenue\n7,1,0.25,x,9.5\n";
    assert_bad(text, "--action-column");
    let flags = options(|o| {
        (o.action_column, o.reward_column) = (Some("SHOWN".into()), Some("bought".into()));
        (o.probability_column, o.context_columns) = (Some("3".into()), vec!["user_*".into()]);
    });
    assert_eq!(log(text, &flags).unwrap(), expected);
}

#[test]
fn a_table_may_lack_rewards_and_probabilities_but_not_garble_them() {
    let events = read("action,reward,probability,x0,x1\n1,,0.5,1,2\n2,0,,3,4\n");
    assert_eq!(
        (events[0].rewards[0], events[1].probabilities.len(), &events[1].context[..]),
        (None, 0, &[3.0, 4.0][..])
    );
    assert_bad("action,reward,probability\n1,NaN,0.5\n", "line 2: column \"reward\": the value is NaN");
    assert_bad("action,reward,probability\n,1,0.5\n", "line 2: column \"action\": the id is missing");
    assert_bad("action,reward,pscore,propensity\n1,1,0.5,0.4\n", "--probability-column");
    let texts = log("action,reward\n7,1\n1.10,1\n", &options(|o| o.id_type = Some(IdType::Text))).unwrap();
    assert_eq!([texts[0].action(), texts[1].action()], [&"7".into(), &"1.10".into()]);
}

#[test]
fn a_table_gives_users_slots_and_weights() {
    let events = read("User ID,item,slot,click,weight,holdout\n007,1,0,1,,true\n,2,3,0,2.5,0\n17.0,2,,0,1,\n");
    let found: Vec<_> =
        events.into_iter().map(|event| (event.user, event.slots, event.weight, event.holdout)).collect();
    let expected = [
        (Some("007".into()), Some(vec![0]), 1.0, Some(true)),
        (None, Some(vec![3]), 2.5, Some(false)),
        (Some(17.into()), None, 1.0, None),
    ];
    assert_eq!(found, expected);
    let late_zero = format!("item,position,click\n{}1,0,0\n", "1,1,0\n".repeat(300));
    assert_bad(&late_zero, "line 302: column \"position\": the slots were taken to count from 1");
    assert_eq!(log(late_zero, &options(|o| o.first_slot = Some(0))).unwrap()[0].slots, Some(vec![1]));
}
