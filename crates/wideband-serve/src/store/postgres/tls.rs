//! What `sslmode` and its related parameters ask for.

use super::certificates::Verifier;
use super::parameters::{Parameters, bad_url};
use rustls::ClientConfig;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_postgres::config::SslMode;
use wideband::Result;

/// One of the files that libpq uses unasked, if it is there.
fn usual_file(name: &str) -> Option<PathBuf> {
    let folder = match cfg!(windows) {
        true => PathBuf::from(std::env::var_os("APPDATA")?).join("postgresql"),
        false => std::env::home_dir()?.join(".postgresql"),
    };
    Some(folder.join(name)).filter(|path| path.exists())
}

fn certificates(parameter: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    read.map_err(|error| bad_url(format!("{parameter} {}: {error}", path.display())))
}

pub fn configure(given: &mut Parameters) -> Result<(SslMode, ClientConfig)> {
    let mut file = |parameter, usual| given.take(parameter).map(PathBuf::from).or_else(|| usual_file(usual));
    let (roots, own, key) =
        (file("sslrootcert", "root.crt"), file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key"));
    let is_system = roots.as_deref() == Some(Path::new("system"));
    let is_required = given.take("requiressl").is_some_and(|value| value.starts_with('1'));
    let usual_mode = match (is_system, is_required) {
        (true, _) => "verify-full",
        (false, true) => "require",
        (false, false) => "prefer",
    };
    let name = given.take("sslmode").unwrap_or(usual_mode.into());
    let mode = match name.as_str() {
        "verify-full" => SslMode::Require,
        _ if is_system => return Err(bad_url("sslrootcert=system needs sslmode=verify-full")),
        "disable" => SslMode::Disable,
        "allow" | "prefer" => SslMode::Prefer,
        "require" | "verify-ca" => SslMode::Require,
        _ => return Err(bad_url("sslmode must be disable, allow, prefer, require, verify-ca or verify-full")),
    };
    let versions = match given.take("ssl_min_protocol_version").map(|version| version.to_lowercase()).as_deref() {
        None | Some("tlsv1" | "tlsv1.1" | "tlsv1.2") => rustls::DEFAULT_VERSIONS,
        Some("tlsv1.3") => &[&rustls::version::TLS13][..],
        Some(_) => return Err(bad_url("ssl_min_protocol_version must be TLSv1.2 or TLSv1.3")),
    };
    #[expect(deprecated, reason = "it lacks post-quantum key exchange, but the other provider takes minutes to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let (algorithms, is_used) = (provider.signature_verification_algorithms, mode != SslMode::Disable);
    let verifier = match roots.filter(|_| is_used && !is_system) {
        Some(_) if usual_file("root.crl").is_some() => {
            return Err(bad_url("there is a root.crl, and lists of revoked certificates are not supported"));
        }
        Some(path) => Verifier::trusting(certificates("sslrootcert", &path)?, name == "verify-full", algorithms)?,
        // Anyone can get a certificate from a public authority, so the name always counts.
        None if name.starts_with("verify") => {
            Verifier::trusting(rustls_native_certs::load_native_certs().certs, true, algorithms)?
        }
        None => Verifier::accepting_any(algorithms),
    };
    let builder =
        ClientConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions).map_err(bad_url)?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let Some(own) = own.filter(|_| is_used) else { return Ok((mode, builder.with_no_client_auth())) };
    let path = key.ok_or_else(|| bad_url("sslcert needs sslkey"))?;
    let bad_key = |cause: String| bad_url(format!("sslkey {}: {cause}", path.display()));
    let key = PrivateKeyDer::from_pem_file(&path).map_err(|_| bad_key("expected an unencrypted PEM key".into()))?;
    let key = provider.key_provider.load_private_key(key).map_err(|error| bad_key(error.to_string()))?;
    let identity = SingleCertAndKey::from(CertifiedKey::new(certificates("sslcert", &own)?, key));
    Ok((mode, builder.with_client_cert_resolver(Arc::new(identity))))
}
