//! Dates and times, which mean the same whether a format has a type for them or writes them as ISO 8601.

use super::cell;
use crate::error::Fallible;
use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime};
use serde_json::Value;

/// In UTC, if the text has an offset.
pub(crate) fn parse(text: &str) -> Option<NaiveDateTime> {
    let bytes = text.as_bytes();
    if bytes.len() < 10 || bytes[4] != b'-' || bytes[7] != b'-' {
        return None;
    }
    let (date, rest) = NaiveDate::parse_and_remainder(text, "%Y-%m-%d").ok()?;
    if rest.is_empty() {
        return Some(date.into());
    }
    let clock = rest.strip_prefix([' ', 'T'])?;
    let read = |format| NaiveTime::parse_and_remainder(clock, format).ok();
    let (time, zone) = read("%H:%M:%S%.f").or_else(|| read("%H:%M"))?;
    match zone.trim() {
        "" | "Z" | "UTC" => Some(date.and_time(time)),
        zone => DateTime::parse_from_str(&format!("{date} {time}{zone}"), "%F %T%.f%#z").ok().map(|t| t.naive_utc()),
    }
}

/// One spelling for each moment.
pub(crate) fn text(time: NaiveDateTime) -> String {
    if time.time() == NaiveTime::MIN { time.date().to_string() } else { time.to_string() }
}

/// From a count of ticks since 1970.
pub(super) fn from_ticks(ticks: i64, per_second: i64) -> Value {
    let nanoseconds = ticks.rem_euclid(per_second) * (1_000_000_000 / per_second);
    let time = DateTime::from_timestamp(ticks.div_euclid(per_second), nanoseconds as u32);
    time.map_or(Value::Null, |time| text(time.naive_utc()).into())
}

pub(crate) fn is_time(value: &Value) -> bool {
    value.as_str().and_then(parse).is_some()
}

/// A spelling of spreadsheets that has only one meaning, which `01/02/2024` has not.
fn parse_local(text: &str) -> Option<NaiveDateTime> {
    // `%Y` takes any number of digits, so a year of two is told by its value.
    let read = |format| NaiveDate::parse_and_remainder(text, format).ok().filter(|(date, _)| date.year() >= 1000);
    let (date, rest) = ["%Y/%m/%d", "%d.%m.%Y", "%d %B %Y", "%d-%b-%Y", "%B %d, %Y"].into_iter().find_map(read)?;
    let clock = |format| NaiveTime::parse_from_str(rest.trim(), format).ok();
    let time = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"].into_iter().find_map(clock);
    time.or(rest.is_empty().then_some(NaiveTime::MIN)).map(|time| date.and_time(time))
}

pub(crate) const FORMS: &str = "write a time as 2024-03-01 10:00 or as a count since 1970";

/// Seconds since 1970. A smaller number is more likely a duration.
///
/// A count may be of seconds, or of milli-, micro- or nanoseconds, even within one column. From 1973 to the year 5138
/// its size tells which.
pub(crate) fn seconds(value: &Value) -> Option<f64> {
    if let Some(time) = value.as_str().and_then(|text| parse(text).or_else(|| parse_local(text))) {
        return Some(time.and_utc().timestamp_micros() as f64 / 1e6);
    }
    let count = count(value).filter(|&count| count >= 1e7)?;
    Some([1.0, 1e3, 1e6].map(|ticks| count / ticks).into_iter().find(|&seconds| seconds < 1e11).unwrap_or(count / 1e9))
}

fn count(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).filter(|count: &f64| count.is_finite())
}

/// For a column that is known to hold the times, in which any number will do.
pub(crate) fn order(value: &Value) -> Option<f64> {
    seconds(value).or_else(|| count(value))
}

pub(crate) fn required(value: &Value) -> Fallible<f64> {
    order(value).ok_or_else(|| format!("{} is no time; {FORMS}", cell::show(value)))
}
