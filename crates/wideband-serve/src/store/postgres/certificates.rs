//! Checks a server's certificate as libpq does.
//!
//! The web's rules come first. They refuse what PostgreSQL's manual has its readers make: a certificate that is its own
//! authority, one of X.509 version 1, and one with only a common name. So those have narrow rules of their own here.

use super::parameters::bad_url;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use std::net::IpAddr;
use x509_cert::der::{Decode, Encode, EncodeValue, oid::AssociatedOid, oid::db::rfc4519::COMMON_NAME};
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName, name::GeneralName,
};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{Certificate, Version};

#[derive(Debug)]
pub struct Verifier {
    /// With none it encrypts without checking who answers, which is what `prefer` and `require` mean.
    roots: Vec<Certificate>,
    anchors: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn accepting_any(algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self { roots: Vec::new(), anchors: RootCertStore::empty(), checks_name: false, algorithms }
    }

    pub fn trusting(
        trusted: Vec<CertificateDer>,
        checks_name: bool,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> wideband::Result<Self> {
        let roots: Vec<_> = trusted.iter().filter_map(|root| parse(root).ok()).collect();
        if roots.is_empty() {
            return Err(bad_url(
                "there is no root certificate to verify the server with; name a PEM file in sslrootcert",
            ));
        }
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(trusted);
        Ok(Self { roots, anchors, checks_name, algorithms })
    }

    /// Whether `issuer`, with `depth` authorities below it, vouches for `subject`. One with limits that are not checked
    /// here does not.
    fn has_issued(&self, issuer: &Certificate, subject: &Certificate, depth: usize, now: UnixTime) -> bool {
        let fields = &issuer.tbs_certificate;
        let is_authority = match fields.get::<BasicConstraints>() {
            Ok(Some((_, limits))) => limits.ca && limits.path_len_constraint.is_none_or(|most| depth <= most.into()),
            _ => fields.version == Version::V1 && self.roots.contains(issuer),
        };
        let may_sign = fields.get::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|usage| usage.1.key_cert_sign()));
        let has_other_limits = fields.extensions.iter().flatten().any(|extension| {
            let id = extension.extn_id;
            [NameConstraints::OID, ExtendedKeyUsage::OID].contains(&id)
                || extension.critical && ![BasicConstraints::OID, KeyUsage::OID].contains(&id)
        });
        let is_signed = || {
            let used = contents(&subject.signature_algorithm);
            let algorithms = self.algorithms.all.iter().filter(|known| *known.signature_alg_id() == *used);
            let (message, signature) = (subject.tbs_certificate.to_der(), subject.signature.raw_bytes());
            message.is_ok_and(|message| has_signed(issuer, &message, signature, algorithms))
        };
        fields.subject == subject.tbs_certificate.issuer
            && is_authority
            && may_sign
            && !has_other_limits
            && is_in_date(issuer, now)
            && is_signed()
    }

    /// Whether the certificates lead to a root in the order in which the server sent them.
    fn leads_to_root(&self, server: &Certificate, intermediates: &[Certificate], now: UnixTime) -> bool {
        for (depth, subject) in [server].into_iter().chain(intermediates).enumerate() {
            if self.roots.iter().any(|root| self.has_issued(root, subject, depth, now)) {
                return true;
            }
            if !intermediates.get(depth).is_some_and(|next| self.has_issued(next, subject, depth, now)) {
                break;
            }
        }
        false
    }
}

fn parse(certificate: &CertificateDer) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

fn is_in_date(certificate: &Certificate, now: UnixTime) -> bool {
    let validity = certificate.tbs_certificate.validity;
    let [from, until] = [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
    (from..=until).contains(&now.as_secs())
}

/// The encoding by which rustls names an algorithm. One that cannot be encoded matches none.
fn contents(algorithm: &AlgorithmIdentifierOwned) -> Vec<u8> {
    let mut bytes = Vec::new();
    algorithm.encode_value(&mut bytes).map_or(Vec::new(), |()| bytes)
}

fn has_signed<'a>(
    signer: &Certificate,
    message: &[u8],
    signature: &[u8],
    mut algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    let (kind, key) = (contents(&key.algorithm), key.subject_public_key.raw_bytes());
    algorithms
        .any(|known| *known.public_key_alg_id() == *kind && known.verify_signature(key, message, signature).is_ok())
}

/// A leading `*.` stands for one label.
fn name_matches(pattern: &str, host: &str) -> bool {
    let parents = pattern.strip_prefix("*.").zip(host.split_once('.'));
    pattern.eq_ignore_ascii_case(host) || parents.is_some_and(|(parent, (_, own))| parent.eq_ignore_ascii_case(own))
}

/// Whether an alternative name is the host's, or `None` if there is none of the host's kind.
fn has_alternative_name(certificate: &Certificate, host: &str) -> Option<bool> {
    let Ok(extension) = certificate.tbs_certificate.get::<SubjectAltName>() else { return Some(false) };
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let matches = extension?.1.0.into_iter().filter_map(|name| match (name, &address) {
        (GeneralName::DnsName(name), None) => Some(name_matches(name.as_str(), host)),
        (GeneralName::DnsName(name), Some(_)) => (name.as_str() == host).then_some(true),
        (GeneralName::IpAddress(bytes), Some(address)) => Some(bytes.as_bytes() == address),
        _ => None,
    });
    matches.max()
}

fn has_common_name(certificate: &Certificate, host: &str) -> bool {
    let mut parts = certificate.tbs_certificate.subject.0.iter().flat_map(|part| part.0.iter());
    let name = parts.find(|part| part.oid == COMMON_NAME).and_then(|part| str::from_utf8(part.value.value()).ok());
    name.is_some_and(|name| name_matches(name, host))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        host: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.roots.is_empty() {
            return Ok(ServerCertVerified::assertion());
        }
        let (server, host) = (parse(presented)?, host.to_str());
        let is_plainly_trusted = || {
            let intermediates: Vec<_> = intermediates.iter().map_while(|next| parse(next).ok()).collect();
            is_in_date(&server, now)
                && (self.roots.contains(&server) || self.leads_to_root(&server, &intermediates, now))
        };
        let has_own_rules = server.tbs_certificate.version == Version::V1 || self.roots.contains(&server);
        if !has_own_rules {
            let parsed = ParsedCertificate::try_from(presented)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.anchors, intermediates, now, self.algorithms.all)?;
        } else if !is_plainly_trusted() {
            return Err(if is_in_date(&server, now) {
                CertificateError::UnknownIssuer
            } else {
                CertificateError::Expired
            }
            .into());
        }
        // The web's rules hold an authority to its permitted names only among the alternative ones.
        let by_common_name = || has_common_name(&server, &host) && is_plainly_trusted();
        if self.checks_name && !has_alternative_name(&server, &host).unwrap_or_else(by_common_name) {
            return Err(CertificateError::NotValidForName.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = self.algorithms.mapping.iter().filter(|known| known.0 == signature.scheme);
        match has_signed(&parse(certificate)?, message, signature.signature(), algorithms.flat_map(|known| known.1)) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(certificate)?.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
