//! One line for each event, whatever text it quotes.

use crate::config::Config;
use tracing_subscriber::fmt::format::debug_fn;

pub fn start(config: &Config) {
    let logs = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(config.log_level)
        .with_target(false)
        .log_internal_errors(false);
    let escaped = debug_fn(|line, _, value| {
        format!("{value:?}").chars().try_for_each(|letter| match letter {
            _ if letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}') => {
                write!(line, "{}", letter.escape_debug())
            }
            _ => line.write_char(letter),
        })
    });
    // This fails only if a program that embeds the command has its own logs, which then serve.
    _ = if config.json_logs { logs.json().flatten_event(true).try_init() } else { logs.fmt_fields(escaped).try_init() };
}
