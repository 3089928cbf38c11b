//! Views and clicks in rows of their own, and tables of who liked what.

use crate::files::*;
use wideband::Action;
use wideband_io::{Data, LogReader, ReadOptions, read_interactions};

/// Each view's reward, and the warnings.
fn rewards(text: &str, options: &ReadOptions) -> (Vec<Option<f64>>, String) {
    let mut log = LogReader::open(Data::from_bytes(text.into()), options).unwrap();
    let rewards = log.by_ref().map(|event| event.unwrap().rewards[0]).collect();
    (rewards, log.description().warnings.join("\n"))
}

const EVENTS: &str = "ts,event_name,uid,sku,spent
1700000100,view_item_list,ann,cup,
1700000000,view_item_list,ann,cup,
1700000105000,select_item,ann,cup,4
1700000106,select_item,ann,cup,9
1700000200,view_item_list,bob,cup,
1700000150,select_item,bob,cup,1
1700000300,view_item_list,bob,mug,
1700090000,select_item,bob,mug,1
1700000400,session_start,eve,,
1700000500,view_item_list,,cup,
";

#[test]
fn a_click_goes_to_the_latest_view_before_it() {
    let (found, warnings) = rewards(EVENTS, &ReadOptions::default());
    assert_eq!(found, [Some(1.0), Some(0.0), Some(0.0), Some(0.0), None]);
    for expected in ["1 of \"session_start\"", "left out 2 of 4 clicks", "1 views have a gap"] {
        assert!(warnings.contains(expected), "{warnings}");
    }
    assert_eq!(rewards(EVENTS, &options(|o| o.click_window = Some(1e6))).0[3], Some(1.0));
    let valued = options(|o| (o.event_column, o.reward_column) = (Some("event_name".into()), Some("spent".into())));
    assert_eq!(rewards(EVENTS, &valued).0[0], Some(9.0));
}

#[test]
fn the_numbers_of_a_date_do_not_make_spaces_the_delimiter() {
    let text =
        "time,event,user,item\n1 Mar 2024 10:00,view,u,a\n1 Mar 2024 10:01,click,u,a\n2 Mar 2024 10:00,view,u,a\n";
    assert_eq!(rewards(text, &ReadOptions::default()).0, [Some(1.0), Some(0.0)]);
}

#[test]
fn events_with_other_names_need_flags() {
    let text = EVENTS.replace("view_item_list", "seen").replace("select_item", "hit");
    assert_refused(log(&text, &ReadOptions::default()), "--event-column");
    assert_refused(log(&text, &options(|o| o.click_events = vec!["hit".into()])), "name the views with --view-events");
    let named = options(|o| (o.view_events, o.click_events) = (vec!["seen".into()], vec!["hit".into()]));
    assert_eq!(rewards(&text, &named), rewards(EVENTS, &ReadOptions::default()));
}

#[test]
fn a_file_of_clicks_is_joined_by_impression_or_else_by_user() {
    let with_clicks = |clicks: &str| options(|o| o.clicks = Some(Data::from_bytes(clicks.into())));
    let views = "request_id,user,item\nr1,7,a\nr1,7,b\nr2,7,a\n";
    assert_eq!(rewards(views, &with_clicks("item,request_id\na,r1\n")).0, [1.0, 0.0, 0.0].map(Some));
    let (found, warnings) = rewards(views, &with_clicks(r#"{"userId": "7", "itemId": "a"}"#));
    assert!(found == [0.0, 0.0, 1.0].map(Some) && warnings.contains("without times"));
    assert_refused(log(views, &with_clicks("item,x\na,1\n")), "joined by their user and item");
}

fn pairs(text: &str, options: &ReadOptions) -> Vec<String> {
    let table = read_interactions(Data::from_bytes(text.into()), options, None).unwrap();
    let text = |id: &Action| id.to_string().replace('"', "");
    table
        .pairs
        .iter()
        .map(|&(user, item)| text(&table.users[user as usize]) + &text(&table.items[item as usize]))
        .collect()
}

#[test]
fn interactions_come_oldest_first_and_without_views() {
    assert_eq!(pairs(EVENTS, &ReadOptions::default()), ["anncup", "anncup", "bobcup", "bobmug"]);
    let steps = "user,item,step\nu,1,30\nu,2,10\nv,3,20\nv,4,10\n";
    assert_eq!(pairs(steps, &ReadOptions::default()), ["u1", "u2", "v3", "v4"]);
    assert_eq!(pairs(steps, &options(|o| o.time_column = Some("step".into()))), ["u2", "v4", "v3", "u1"]);
    let only_views = "user,item,event\nu,1,view\nv,2,view\n";
    assert_eq!(pairs(only_views, &ReadOptions::default()), ["u1", "v2"]);
    let bought = format!("{only_views}v,3,purchase\n");
    assert_eq!(pairs(&bought, &ReadOptions::default()), ["v3"]);
    assert_eq!(pairs(&bought, &options(|o| o.click_events = vec!["view".into(), "purchase".into()])).len(), 3);
}
