//! The `cse-configuration` file, from which Workspace's apps learn where to sign in and with which client id.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use keytrail_access::{Idp, Settings};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::network::{MAX_DOCUMENT_BYTES, Network, Online, header};
use super::reach::GOOGLE_ORIGIN;
use super::report::{Level, Report};

const CHECK: &str = "cse-configuration";

#[derive(Deserialize)]
struct Document {
    client_id: String,
    discovery_uri: Url,
    #[serde(default)]
    applications: BTreeMap<String, Application>,
}

#[derive(Deserialize)]
struct Application {
    client_id: String,
}

pub(super) fn check(report: &mut Report, settings: &Settings, named: Option<&str>, network: &Network) {
    let staff = settings.idps.iter().filter(|idp| !idp.guests);
    let domains: BTreeSet<_> = staff.flat_map(|idp| &idp.domains).chain(&settings.owner_domains).collect();
    let places: Vec<_> = match named {
        Some(place) => vec![place.to_owned()],
        None => domains.iter().map(|it| format!("https://cse.{it}/.well-known/cse-configuration")).collect(),
    };
    if places.is_empty() {
        report.skip(CHECK, "no domain is known; set `owner_domains`, or use --cse-configuration");
    }
    // The Admin console can stand in for a file that nobody asked about.
    let if_missing = if named.is_some() { Level::Fail } else { Level::Warn };
    for place in places {
        let text = if place.contains("://") {
            let Some(online) = network.needed_for(report, CHECK) else { return };
            fetch(report, &place, online)
        } else {
            let text = keytrail_files::read_text(Path::new(&place), MAX_DOCUMENT_BYTES);
            text.map(|text| text.to_string()).map_err(|error| error.to_string())
        };
        match text {
            Ok(text) => check_content(report, &place, &text, &settings.idps, network),
            Err(why) => {
                report.add(if_missing, CHECK, why, "Publish it, or set the IdP in Google's Admin console")
            }
        }
    }
}

fn fetch(report: &mut Report, place: &str, online: Online<'_>) -> Result<String, String> {
    let url = place.parse().map_err(|error| format!("{place} is not a URL: {error}"))?;
    let answer = online
        .call("GET", &url, &[("origin", GOOGLE_ORIGIN)])
        .map_err(|error| format!("{place}: {error}"))?;
    if answer.status != 200 {
        return Err(format!("{place} answered {}", answer.status));
    }
    if !matches!(header(&answer, "access-control-allow-origin"), Some("*" | GOOGLE_ORIGIN)) {
        let mend = "Serve it with `Access-Control-Allow-Origin: *`";
        report.fail(CHECK, format!("browsers may not read {place}"), mend);
    }
    Ok(String::from_utf8_lossy(&answer.body).trim_start_matches('\u{feff}').to_owned())
}

fn check_content(report: &mut Report, place: &str, text: &str, idps: &[Idp], network: &Network) {
    let document: Document = match serde_json::from_str(text) {
        Ok(document) => document,
        Err(error) if error.is_syntax() => {
            return report.fail(CHECK, format!("{place} is not JSON: {error}"), "Correct it there");
        }
        // For any other error, the parser's words could quote a secret, if this is the wrong file.
        Err(error) => {
            let found = format!("{place}, line {}: this is not such a file", error.line());
            return report.fail(CHECK, found, "It is a JSON object with name, client_id and discovery_uri");
        }
    };
    let uri = &document.discovery_uri;
    let is_own = |idp: &&Idp| {
        uri.as_str().strip_suffix("/.well-known/openid-configuration")
            == Some(idp.issuer.trim_end_matches('/'))
    };
    let issuer = match idps.iter().find(is_own) {
        Some(idp) => idp.issuer.clone(),
        None => {
            let Some(online) = network.needed_for(report, CHECK) else { return };
            match issuer_at(uri, place, online) {
                Ok(issuer) => issuer,
                Err(why) => {
                    let mend = "Set it to the IdP's OpenID discovery document";
                    return report.fail(CHECK, format!("its discovery_uri {uri}: {why}"), mend);
                }
            }
        }
    };
    // The file is for staff, whom the guest IdP cannot sign in.
    let trusted: Vec<_> = idps.iter().filter(|idp| idp.issuer == issuer && !idp.guests).collect();
    if uri.query_pairs().any(|(name, _)| name == "appid") && trusted.iter().any(|idp| idp.jwks.is_none()) {
        let found =
            format!("the discovery_uri in {place} has an appid, so Entra ID may sign with other keys");
        report.warn(CHECK, found, "Set that IdP's `jwks` to the discovery_uri");
    }
    let accepted: Vec<_> = trusted.iter().flat_map(|idp| &idp.audiences).collect();
    if accepted.is_empty() {
        let found = format!("{place} sends people to {issuer}, which is not trusted for staff");
        return report.fail(CHECK, found, "Add an [[idp]] with that `issuer`, or correct discovery_uri");
    }
    let apps = document.applications.iter().map(|(name, app)| (&**name, &app.client_id));
    let mut refused: Vec<_> = [("the web apps", &document.client_id)].into_iter().chain(apps).collect();
    refused.retain(|(_, id)| !accepted.contains(id));
    for (app, id) in &refused {
        let found = format!("{place} gives {app} the client id {id:?}, whose tokens would be refused");
        report.fail(CHECK, found, format!("Add it to the `audiences` of {issuer}"));
    }
    if refused.is_empty() {
        report.ok(CHECK, format!("{place} names {issuer}, and only client ids that are accepted"));
    }
}

fn issuer_at(uri: &Url, place: &str, online: Online<'_>) -> Result<String, String> {
    // A remote document must not point us at this host's own services.
    let is_remote = Url::parse(place).is_ok_and(|place| !keytrail_http::is_loopback(&place));
    if is_remote && keytrail_http::is_loopback(uri) {
        return Err("it is on loopback".into());
    }
    let answer = online.call("GET", uri, &[]).map_err(|error| error.to_string())?;
    let document: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    let issuer = document["issuer"].as_str().map(str::to_owned);
    issuer.ok_or_else(|| format!("it answered {} and named no issuer", answer.status))
}
