//! Reads an OpenID discovery document (OpenID Connect Discovery 1.0, section 4), and the JSON around it.

use serde_json::Value;
use url::Url;

/// The `jwks_uri` of the document that was fetched from `url`, if the document is `issuer`'s.
pub(crate) fn jwks_uri(document: &[u8], url: &Url, issuer: &str) -> Result<Url, String> {
    const NOT_DISCOVERY: &str = "it is not an OpenID discovery document with issuer and jwks_uri";
    let document = parse_json(document).map_err(|why| format!("{NOT_DISCOVERY}: {why}"))?;
    let named = document["issuer"].as_str().ok_or(NOT_DISCOVERY)?;
    let jwks_uri: Url =
        document["jwks_uri"].as_str().and_then(|uri| uri.parse().ok()).ok_or(NOT_DISCOVERY)?;
    // AD FS signs its access tokens under a second name.
    if named != issuer && document["access_token_issuer"] != issuer {
        let next_step = if named.contains("{tenantid}") {
            "use your tenant's id in place of `common` or `organizations`"
        } else if named.trim_end_matches('/') == issuer.trim_end_matches('/') {
            "the final slash counts"
        } else {
            "if it is the right IdP, set `issuer` to the name that it gives"
        };
        return Err(format!("it names the issuer {named:?}, and {issuer:?} is configured; {next_step}"));
    }
    // A remote document must not point us at this host's own services.
    if keytrail_http::is_loopback(&jwks_uri) && !keytrail_http::is_loopback(url) {
        return Err("its jwks_uri is on loopback".into());
    }
    Ok(jwks_uri)
}

/// What a document that is not a JWKS is instead, and what to do about it.
pub(crate) fn explain_not_jwks(document: &[u8]) -> String {
    match parse_json(document) {
        Err(why) => why,
        Ok(json) if json["jwks_uri"].is_string() => "it is a discovery document, so use its jwks_uri".into(),
        Ok(json) if json.to_string().contains("-----BEGIN ") => {
            "it holds PEM certificates, so use the jwks_uri of the issuer's discovery document".into()
        }
        Ok(_) => "it has no list named `keys`".into(),
    }
}

/// The error never quotes the text, which could be the wrong file and hold a secret.
fn parse_json(document: &[u8]) -> Result<Value, String> {
    let document = document.strip_prefix("\u{feff}".as_bytes()).unwrap_or(document).trim_ascii_end();
    serde_json::from_slice(document).map_err(|error| match document.trim_ascii_start().first() {
        None => "it is empty".into(),
        Some(b'<') => "it is HTML or XML, such as a sign-in page or SAML metadata".into(),
        Some(b'-') => "it is PEM, so use the jwks_uri of the issuer's discovery document".into(),
        // Syntax errors name what was expected and the line, such as "trailing comma at line 4 column 3".
        Some(_) => format!("correct its JSON: {error}"),
    })
}
