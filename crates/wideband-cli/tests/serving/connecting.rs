//! From a URL and the environment to a connection, by libpq's rules.

use crate::database::Database;
use crate::server::{Server, wideband};
use crate::{decide, model, refusal, seeded};
use std::fs;
use std::process::Command;

#[test]
fn tls_is_used_and_checked_as_the_url_says() {
    let Some(mut database) = seeded(&model(), &[]) else { return };
    let (scratch, url) = (tempfile::tempdir().unwrap(), database.url.clone());
    assert!(refusal(&[&"export", &format!("{url}?sslmode=require")]).contains("TLS"));
    for name in ["ours", "other"] {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
        );
        assert!(
            Command::new("openssl").args(arguments.split(' ')).current_dir(&scratch).output().unwrap().status.success()
        );
    }
    for ending in ["key", "crt"] {
        database.write(
            &format!("data/server.{ending}"),
            &std::fs::read(scratch.path().join(format!("ours.{ending}"))).unwrap(),
        );
    }
    database.write("data/postgresql.auto.conf", b"ssl = on");
    database.write("data/pg_hba.conf", b"hostssl all all 127.0.0.1/32 scram-sha-256");
    database.restart();
    let verified = |name| format!("{url}?sslmode=verify-full&sslrootcert={}/{name}.crt", scratch.path().display());
    for url in [url.clone(), format!("{url}?connect_timeout=9&sslmode=require"), verified("ours")] {
        assert_eq!(decide(&Server::start(url, "")), 200);
    }
    assert!(refusal(&[&"export", &verified("other")]).contains("certificate"));
    assert!(refusal(&[&"export", &format!("{url}?sslmode=disable")]).contains("no encryption"));
}

/// The message of a command that connects, which is empty if it could.
fn attempt(url: &str, environment: &[(&str, &str)]) -> String {
    let output = wideband().args(["models", url]).envs(environment.iter().copied()).output().unwrap();
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn what_the_environment_asks_for_is_obeyed_or_refused() {
    let Some(database) = seeded(&model(), &[]) else { return };
    let url = &database.url;
    for (variable, value, cause) in [
        ("PGSSLMODE", "require", "TLS"),
        ("PGREQUIRESSL", "1", "TLS"),
        ("PGCHANNELBINDING", "require", "channel binding"),
        ("PGTARGETSESSIONATTRS", "standby", "target_session_attrs"),
        ("PGSSLCRL", "revoked.crl", "not supported"),
        ("PGGSSENCMODE", "require", "not supported"),
    ] {
        let message = attempt(url, &[(variable, value)]);
        assert!(message.contains(cause), "{variable}: {message}");
    }
    assert_ne!(attempt(url, &[("PGSSLMODE", "verify-full")]), "");
    assert_ne!(attempt(&format!("{url}?sslrootcert=system"), &[]), "");
    assert!(attempt(&format!("{url}?sslrootcert=system&sslmode=require"), &[]).contains("needs sslmode=verify-full"));
    assert_eq!(attempt(&format!("{url}?sslmode=disable"), &[("PGSSLMODE", "verify-full")]), "");
    assert_eq!(attempt(&url.replace("wideband:sesame@", ""), &[("PGUSER", "wideband"), ("PGPASSWORD", "sesame")]), "");
}

#[test]
fn a_host_that_hangs_is_passed_over_and_the_schema_is_ours() {
    let (model, Some(database)) = (model(), Database::start(&["fsync=off"])) else { return };
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let hosts = database.url.replace('@', &format!("@{},", frozen.local_addr().unwrap()));
    let url = format!("{hosts}?target_session_attrs=primary&options=-c%20search_path%3Dpublic");
    let server = Server::start(model.path(), &format!("--store {url}"));
    assert!(decide(&server) == 200 && server.has_logged("search_path"));
    assert_eq!(database.sql("SELECT schemaname FROM pg_tables WHERE tablename = 'decisions'"), "wideband");
}

#[test]
fn the_certificates_of_postgresqls_manual_get_the_verdict_of_psql() {
    let Some(mut database) = seeded(&model(), &[]) else { return };
    let scratch = tempfile::tempdir().unwrap();
    let read = |name: &str| fs::read(scratch.path().join(name)).unwrap();
    let openssl = |arguments: String| {
        let output = Command::new("openssl").args(arguments.split_whitespace()).current_dir(&scratch).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    };
    fs::write(scratch.path().join("ca.ext"), "basicConstraints=critical,CA:TRUE").unwrap();
    for (name, subject, issuer, options) in [
        ("alone", "localhost", "", ""),
        ("root", "root", "", ""),
        ("namesake", "root", "", ""),
        ("middle", "middle", "root", "-extfile ca.ext"),
        ("direct", "localhost", "root", ""),
        ("chained", "localhost", "middle", ""),
        ("elsewhere", "elsewhere", "root", ""),
        ("unauthorised", "localhost", "elsewhere", ""),
        ("client", "wideband", "root", ""),
    ] {
        let request = format!(
            "req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={subject} -keyout {name}.key"
        );
        if issuer.is_empty() {
            openssl(format!("{request} -x509 -out {name}.crt"));
        } else {
            openssl(format!("{request} -out {name}.csr"));
            openssl(format!(
                "x509 -req -in {name}.csr -CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial {options} -out {name}.crt"
            ));
        }
    }
    database.write("data/root.crt", &read("root.crt"));
    database.write("data/pg_hba.conf", b"hostssl all all 127.0.0.1/32 cert");
    let (url, folder) = (database.url.replace("127.0.0.1", "localhost"), scratch.path().display());
    let url = format!("{url}?hostaddr=127.0.0.1&sslcert={folder}/client.crt&sslkey={folder}/client.key");
    for (chain, version, cases) in [
        (&["alone"][..], "1.3", &[("verify-full", "alone", true), ("verify-full", "root", false)][..]),
        (&["direct"], "1.2", &[("verify-full", "root", true), ("require", "namesake", false)]),
        (&["chained", "middle"], "1.3", &[("verify-full", "root", true), ("verify-ca", "namesake", false)]),
        (&["elsewhere"], "1.3", &[("verify-ca", "root", true), ("verify-full", "root", false)]),
        (&["unauthorised", "elsewhere"], "1.3", &[("verify-ca", "root", false)]),
    ] {
        database.write("data/server.key", &read(&format!("{}.key", chain[0])));
        database
            .write("data/server.crt", &chain.iter().flat_map(|name| read(&format!("{name}.crt"))).collect::<Vec<_>>());
        let settings = format!("ssl = on\nssl_ca_file = 'root.crt'\nssl_max_protocol_version = 'TLSv{version}'");
        database.write("data/postgresql.auto.conf", settings.as_bytes());
        database.restart();
        for &(mode, root, is_accepted) in cases {
            let url = format!("{url}&sslmode={mode}&sslrootcert={folder}/{root}.crt");
            let message = attempt(&url, &[]);
            assert_eq!(
                [message.is_empty(), database.admits(&url)],
                [is_accepted; 2],
                "{chain:?} {mode} {root}: {message}"
            );
        }
    }
}
