//! What a column's name says of its content.

/// The form in which names are compared: lower case, with `_` between words.
pub(crate) fn key(name: &str) -> String {
    let words = name.split(|c: char| c.is_whitespace() || c == '-').filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

/// A name of RecBole's, such as `user_id:token`, without its type.
pub(crate) fn without_type(name: &str) -> Option<&str> {
    let (name, kind) = name.rsplit_once(':')?;
    ["token", "token_seq", "float", "float_seq"].contains(&kind).then_some(name)
}

/// The value of a flag that says there is no such column.
pub(crate) fn is_none(name: &str) -> bool {
    name.eq_ignore_ascii_case("none")
}

/// Names of a catalog's own id, which win over other ids such as `brand_id`.
pub(crate) const OWN_IDS: [&str; 6] = ["id", "_id", "action_id", "item_id", "product_id", "sku"];

pub(crate) fn is_id(name: &str) -> bool {
    const WHOLE: [&str; 14] =
        ["id", "ids", "sku", "uuid", "guid", "key", "asin", "isbn", "ean", "upc", "item", "action", "word", "token"];
    const OWNERS: [&str; 16] = [
        "item", "product", "action", "user", "movie", "article", "doc", "event", "session", "request", "customer",
        "video", "ad", "row", "u", "p",
    ];
    let key = key(name);
    let camel_case =
        name.strip_suffix("Id").or(name.strip_suffix("ID")).is_some_and(|s| s.ends_with(char::is_lowercase));
    WHOLE.contains(&&*key)
        || camel_case
        || key.ends_with("_id")
        || key.ends_with(".id")
        || key.starts_with("id_")
        || key.strip_suffix("id").is_some_and(|owner| OWNERS.contains(&owner))
}

/// The row labels that pandas, Polars or R wrote.
pub(crate) fn is_index(name: &str) -> bool {
    let key = key(name);
    ["index", "level_0", "row_nr"].contains(&&*key) || key.starts_with("unnamed:") || key.starts_with("__index_level_")
}

/// Names of the time of an event, the more exact first.
const EVENT_TIMES: [&str; 8] = ["time_ms", "timestamp", "event_time", "datetime", "ts", "time", "event_date", "date"];

pub(crate) fn is_user(name: &str) -> bool {
    ["user", "user_id", "userid"].contains(&&*key(name))
}

/// Those, and then names that are the event's time only if nothing else is.
pub(crate) fn event_times() -> Vec<&'static str> {
    let (exact, days) = EVENT_TIMES.split_at(6);
    let others = [
        "event_timestamp",
        "timestamp_ms",
        "unix_timestamp",
        "event_ts",
        "occurred_at",
        "shown_at",
        "logged_at",
        "created_at",
        "sent_at",
        "received_at",
    ];
    [exact, &others, days].concat()
}

/// What tables call the person whom an event is for, the more lasting first.
pub(crate) const USERS: [&str; 18] = [
    "user_id",
    "user",
    "customer_id",
    "visitor_id",
    "member_id",
    "person_id",
    "uid",
    "distinct_id",
    "user_pseudo_id",
    "full_visitor_id",
    "anonymous_id",
    "client_id",
    "cookie_id",
    "device_id",
    "user_uuid",
    "visitor_uuid",
    "user_key",
    "user_hash",
];

/// Words for people, in the name of an id.
pub(crate) const PEOPLE: [&str; 9] =
    ["user", "visitor", "customer", "member", "account", "client", "person", "subscriber", "session"];

pub(crate) fn is_any_user(name: &str) -> bool {
    let key = key(name).replace('_', "");
    USERS.iter().any(|user| user.replace('_', "") == key)
}

/// The id of a row's own event, which is neither a user's nor an item's.
pub(crate) fn is_event_id(name: &str) -> bool {
    const OWNERS: [&str; 14] = [
        "",
        "event",
        "impression",
        "decision",
        "request",
        "interaction",
        "transaction",
        "order",
        "review",
        "rating",
        "message",
        "log",
        "row",
        "click",
    ];
    key(name).replace('_', "").strip_suffix("id").is_some_and(|owner| OWNERS.contains(&owner))
}

pub(crate) fn is_time(name: &str) -> bool {
    let key = key(name);
    EVENT_TIMES.contains(&&*key) || key.ends_with("_at") || key.ends_with("_timestamp")
}

pub(crate) fn is_vector(name: &str) -> bool {
    ["embedding", "embeddings", "vector", "context"].contains(&&*key(name))
}

/// Splits a key such as `dim_12` into its stem and number.
pub(crate) fn numbered(key: &str) -> Option<(&str, u64)> {
    let key = key.strip_suffix(']').unwrap_or(key);
    let stem = key.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((stem, key[stem.len()..].parse().ok()?))
}

/// Whether a key fits a pattern in which `*` matches any text.
pub(crate) fn matches(pattern: &str, key: &str) -> bool {
    let Some((start, pattern)) = pattern.split_once('*') else { return pattern == key };
    let (middle, end) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let Some(rest) = key.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)) else { return false };
    middle.split('*').try_fold(rest, |rest, part| Some(rest.split_once(part)?.1)).is_some()
}
