//! From a URL to a pool of connections for each of its hosts.

use super::parameters::{Parameters, bad_url};
use super::tls;
use crate::support::random_number;
use deadpool_postgres::{Manager, Pool};
use std::time::Duration;
use tokio_postgres::config::Config;
use tokio_postgres_rustls::MakeRustlsConnect;
use wideband::Result;

/// One for each thread that may use the store.
const CONNECTIONS: usize = 9;
/// The time that a host gets to accept a connection.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// The timeouts free what a hung replica has locked. Every query has an index to use, which a plan that was made while
/// the tables were small would pass over.
const SETTINGS: [&str; 8] = [
    "default_transaction_isolation=read\\ committed",
    "idle_in_transaction_session_timeout=2s",
    "statement_timeout=3s",
    "tcp_user_timeout=4s",
    "plan_cache_mode=force_custom_plan",
    "enable_seqscan=off",
    "enable_bitmapscan=off",
    "jit=off",
];

/// The parameters that the driver obeys as libpq does, with our defaults. These notice a host that has vanished.
const DRIVER_PARAMETERS: [(&str, Option<&str>); 11] = [
    ("user", None),
    ("password", None),
    ("dbname", None),
    ("channel_binding", None),
    ("sslnegotiation", None),
    ("tcp_user_timeout", Some("10000")),
    ("application_name", Some("wideband")),
    ("keepalives", None),
    ("keepalives_idle", Some("10")),
    ("keepalives_interval", Some("3")),
    ("keepalives_retries", Some("3")),
];

pub struct Address {
    /// One for each host, in the order to try them.
    pub pools: Vec<Pool>,
    pub tls: MakeRustlsConnect,
    pub connect_timeout: Duration,
    /// A query that says whether a host is of the kind that `target_session_attrs` asks for.
    pub suitable: Option<&'static str>,
    /// It has no password.
    pub name: String,
}

impl Address {
    /// That of the service's own store.
    pub fn new(url: &str) -> Result<Self> {
        Self::with_options(url, |given| {
            if given.to_lowercase().replace('-', "_").contains("search_path") {
                tracing::warn!(
                    "the search_path in the connection's options has no effect: the tables are in the schema wideband"
                );
            }
            // Of two values for a setting, the later one holds.
            format!("-c {} {given} -c search_path=wideband", SETTINGS.join(" -c "))
        })
    }

    /// `options` makes the server's settings of those that the URL gives.
    pub fn with_options(url: &str, options: impl FnOnce(&str) -> String) -> Result<Self> {
        let mut given = Parameters::new(url, |variable| std::env::var(variable).ok())?;
        let (mut common, (mode, tls)) = (driver_config(&mut given)?, tls::configure(&mut given)?);
        let tls = MakeRustlsConnect::new(tls);
        common.ssl_mode(mode).options(options(&given.take("options").unwrap_or_default()));
        let (mut hosts, names) = hosts(&mut given, &common)?;
        match given.take("load_balance_hosts").as_deref() {
            None | Some("disable") => {}
            Some("random") => hosts.sort_by_cached_key(|_| random_number()),
            Some(_) => return Err(bad_url("load_balance_hosts must be disable or random")),
        }
        let suitable = match given.take("target_session_attrs").as_deref() {
            None | Some("any") => None,
            Some("primary") => Some("SELECT NOT pg_is_in_recovery()"),
            Some("standby") => Some("SELECT pg_is_in_recovery()"),
            Some("read-write") => Some("SELECT current_setting('transaction_read_only') = 'off'"),
            Some("read-only") => Some("SELECT current_setting('transaction_read_only') = 'on'"),
            Some(_) => {
                return Err(bad_url("target_session_attrs must be any, primary, standby, read-write or read-only"));
            }
        };
        let connect_timeout = match given.take("connect_timeout").map(|seconds| seconds.parse::<i32>()) {
            Some(Err(_)) => return Err(bad_url("connect_timeout must be a number of seconds")),
            Some(Ok(seconds @ 1..)) => Duration::from_secs(seconds as u64),
            _ => CONNECT_TIMEOUT,
        };
        given.finish()?;
        let pool = |host| Pool::builder(Manager::new(host, tls.clone())).max_size(CONNECTIONS).build().map_err(bad_url);
        let pools = hosts.into_iter().map(pool).collect::<Result<_>>()?;
        let name = format!("postgres://{}/{}", names.join(","), common.get_dbname().unwrap_or_default());
        Ok(Self { pools, tls, connect_timeout, suitable, name })
    }
}

fn driver_config(given: &mut Parameters) -> Result<Config> {
    let mut pairs = Vec::new();
    for (name, default) in DRIVER_PARAMETERS {
        let value = given.take(name).or(default.map(str::to_owned));
        pairs.extend(value.map(|value| format!("{name}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"))));
    }
    pairs.join(" ").parse().map_err(|_| bad_url("a parameter's value is not understood"))
}

/// How to reach each host, and its name with its port.
fn hosts(given: &mut Parameters, common: &Config) -> Result<(Vec<Config>, Vec<String>)> {
    let [mut names, addresses, ports] = ["host", "hostaddr", "port"].map(|name| given.take_list(name));
    if names.is_empty() {
        names.clone_from(&addresses);
    }
    if names.is_empty() || names.iter().any(String::is_empty) {
        return Err(bad_url("it names no host"));
    }
    if ![0, names.len()].contains(&addresses.len()) || ![0, 1, names.len()].contains(&ports.len()) {
        return Err(bad_url("it does not have a port and an address for each host"));
    }
    let host = |(at, name): (usize, &String)| {
        let port =
            ports.get(at).or(ports.first()).filter(|port| !port.is_empty()).map_or(Ok(5432), |port| port.parse());
        let port = port.map_err(|_| bad_url("its port is not understood; percent-encode the password"))?;
        let mut config = common.clone();
        config.host(name).port(port);
        if let Some(address) = addresses.get(at) {
            config.hostaddr(address.parse().map_err(|_| bad_url("hostaddr must be an IP address"))?);
        }
        Ok((config, format!("{name}:{port}")))
    };
    names.iter().enumerate().map(host).collect()
}
