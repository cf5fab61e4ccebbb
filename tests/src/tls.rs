use std::fs;
use std::path::Path;

/// Writes a new self-signed `tls.crt` and `tls.key` for loopback, and returns the certificate in PEM.
pub fn write_certificate(dir: &Path) -> String {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned(), "127.0.0.1".to_owned()]).unwrap();
    fs::write(dir.join("tls.key"), made.signing_key.serialize_pem()).unwrap();
    fs::write(dir.join("tls.crt"), made.cert.pem()).unwrap();
    made.cert.pem()
}
