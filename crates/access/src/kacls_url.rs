use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};
use url::Url;

/// A key service's base URL. Trailing slashes, the case of scheme and host, and a default port do not count.
#[derive(Clone, Eq)]
pub struct KaclsUrl {
    url: Url,
    text: String,
    written: String,
}

impl PartialEq for KaclsUrl {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl KaclsUrl {
    /// With no trailing slash.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// As the configuration spells it.
    pub(crate) fn as_written(&self) -> &str {
        &self.written
    }

    /// This URL in its configured spelling, but with a trailing slash only if `registered` has one too.
    /// `registered` is Google's spelling, and people add or drop that slash without meaning anything by it.
    pub fn with_slash_of(&self, registered: &str) -> Self {
        let written =
            if registered.ends_with('/') { &self.written } else { self.written.trim_end_matches('/') };
        Self { written: written.to_owned(), ..self.clone() }
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Empty, or starting with a slash and not ending with one.
    pub fn path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    pub fn method(&self, name: &str) -> Url {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{name}", self.path()));
        url
    }

    pub fn matches(&self, text: &str) -> bool {
        text == self.text || text.parse().is_ok_and(|other: Self| other.text == self.text)
    }
}

impl FromStr for KaclsUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        const FORM: &str =
            "a key service's URL looks like https://kacls.example.com/v1, with no user, query or #";
        let url = Url::parse(text).map_err(|_| FORM)?;
        let has_extras =
            !url.username().is_empty() || url.password().or(url.query()).or(url.fragment()).is_some();
        // The parser would mend these, and make two different URLs equal.
        let is_mended = text.contains(|c: char| c <= ' ' || c == '\\')
            || !text.contains("://")
            || text
                .split('/')
                .any(|part| matches!(&*part.to_ascii_lowercase().replace("%2e", "."), "." | ".."));
        if has_extras || is_mended || !matches!(url.scheme(), "https" | "http") {
            return Err(FORM);
        }
        Ok(Self { text: url.as_str().trim_end_matches('/').to_owned(), url, written: text.to_owned() })
    }
}

impl<'de> Deserialize<'de> for KaclsUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl fmt::Display for KaclsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for KaclsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_spelling_is_ignored() {
        let ours: KaclsUrl = "https://kacls.example.com/v1/".parse().unwrap();
        for same in ["https://kacls.example.com/v1", "HTTPS://Kacls.Example.com:443/v1//"] {
            assert!(ours.matches(same), "{same}");
        }
        for other in [
            "",
            "http://kacls.example.com/v1",
            "https://kacls.example.com/V1",
            "https://kacls.example.com/v1x",
            "https://kacls.example.com:8443/v1",
            "https://kacls.example.com/v1?",
            "https://kacls.example.com/other/../v1",
            "https://kacls.example.com/other/%2E%2e/v1",
            "https://kacls.example.com@relay.example.com/v1",
        ] {
            assert!(!ours.matches(other), "{other}");
        }
        assert_eq!(ours.method("certs").as_str(), "https://kacls.example.com/v1/certs");
    }
}
