//! What the pages share. Each is one document, with no script and nothing else to fetch.

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use html_escape::encode_safe;
use wideband::Action;

/// A name, a figure and a note.
pub type Tile = (&'static str, String, String);

pub fn document(head: &str, body: &str) -> Response {
    let page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         {head}<title>wideband</title><style>{}</style>{body}</html>",
        include_str!("status.css"),
    );
    let policy = "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'";
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page)).into_response()
}

pub fn tiles(tiles: impl IntoIterator<Item = Tile>) -> String {
    let tile = |(name, value, note): Tile| format!("<div><dt>{name}<dd>{value}<small>{note}</small></div>");
    format!("<dl>{}</dl>", tiles.into_iter().map(tile).collect::<String>())
}

/// An action's id, escaped.
pub fn name(action: &Action) -> String {
    let text = if let Action::Text(id) = action { id.clone() } else { action.to_string() };
    encode_safe(&text).into_owned()
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

pub fn grouped(count: u64) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", grouped(count / 1000), count % 1000) }
}
