//! The parameters of a connection by libpq's rules: those of the URL, and for the rest the environment's. One that
//! would make libpq stricter, and that is not supported, is refused. No message from here holds the password.

use percent_encoding::percent_decode_str;
use std::collections::BTreeMap;
use wideband::{Error, Result};

/// The parameters that have a variable.
const VARIABLES: [(&str, &str); 26] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("requiressl", "PGREQUIRESSL"),
    ("gssencmode", "PGGSSENCMODE"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("service", "PGSERVICE"),
];
/// Values that ask for what happens anyway.
const HARMLESS: [(&str, &str); 3] = [("gssencmode", "disable"), ("gssencmode", "prefer"), ("sslcertmode", "allow")];

pub fn bad_url(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the store's URL cannot be used: {cause}"))
}

/// Each is taken by the code that obeys it, so that none can be passed over.
pub struct Parameters(BTreeMap<String, String>);

impl Parameters {
    pub fn new(url: &str, environment: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let mut given = BTreeMap::new();
        for (name, value) in pairs(url)? {
            let decode = |text| percent_decode_str(text).decode_utf8().map_err(|_| bad_url("it is not UTF-8"));
            given.insert(decode(name)?.into_owned(), decode(&value)?.into_owned());
        }
        for (name, variable) in VARIABLES {
            if let (false, Some(value)) = (given.contains_key(name), environment(variable)) {
                given.insert(name.to_owned(), value);
            }
        }
        given.retain(|name, value| !value.is_empty() && !HARMLESS.contains(&(name, value)));
        Ok(Self(given))
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    pub fn take_list(&mut self, name: &str) -> Vec<String> {
        self.take(name).map_or(Vec::new(), |list| list.split(',').map(str::to_owned).collect())
    }

    /// Fails if any is left.
    pub fn finish(self) -> Result<()> {
        let Some(name) = self.0.keys().next() else { return Ok(()) };
        Err(match VARIABLES.iter().find(|known| known.0 == name) {
            Some((name, variable)) => bad_url(format!("{name} (or {variable}) is set, and that is not supported")),
            // The name could be a piece of a password.
            None => bad_url("one of its parameters is not supported; percent-encode the password"),
        })
    }
}

/// Still percent-encoded. A later pair overrides an earlier one.
fn pairs(url: &str) -> Result<Vec<(&str, String)>> {
    let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme));
    let rest = rest.ok_or_else(|| bad_url("expected one such as postgres://user:password@host/database"))?;
    let is_of_query =
        |before: &str| before.split_once('/').is_some_and(|(_, path)| path.contains('?') && path.contains('='));
    let (credentials, rest) = rest.split_once('@').filter(|(before, _)| !is_of_query(before)).unwrap_or(("", rest));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    if place.contains('@') {
        return Err(bad_url("percent-encode the password"));
    }
    let (servers, database) = place.split_once('/').unwrap_or((place, ""));
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for server in servers.split(',') {
        let (host, port) = server.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((server, ""));
        hosts.push(host.trim_matches(['[', ']']));
        ports.push(port);
    }
    let mut pairs = vec![("host", hosts.join(",")), ("port", ports.join(","))];
    pairs.extend(
        [("user", user), ("password", password), ("dbname", database)].map(|(name, value)| (name, value.into())),
    );
    pairs.retain(|pair| !pair.1.is_empty());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(|| bad_url("a parameter has no value"))?;
        pairs.push((name, value.to_owned()));
    }
    Ok(pairs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_url_comes_before_the_environment_and_nothing_is_passed_over() {
        let environment = |name: &str| ["PGSSLMODE", "PGUSER", "PGSSLCRL"].contains(&name).then(|| "env".to_owned());
        let mut given =
            Parameters::new("postgres://me:p%40s?s@[::1],b:7/shop?options=-c%20a=b@c", environment).unwrap();
        assert_eq!([given.take_list("host"), given.take_list("port")], [["::1", "b"], ["", "7"]]);
        let taken = ["user", "password", "dbname", "options", "sslmode"].map(|name| given.take(name).unwrap());
        assert_eq!(taken, ["me", "p@s?s", "shop", "-c a=b@c", "env"]);
        assert!(given.finish().unwrap_err().to_string().contains("PGSSLCRL"));
    }
}
