//! The script of the demo: ordinary work, a few mistakes, and one account that opens everything.

use anyhow::{Context, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fastrand::Rng;
use keytrail_standin::App;
use serde_json::Value;

use super::company::{Company, Resource};

pub(super) const STAFF: [&str; 6] = [
    "finance@example.com",
    "legal@example.com",
    "research@example.com",
    "sales@example.com",
    "people@example.com",
    "board@example.com",
];
pub(super) const DRAINER: &str = "contractor@example.com";
const FILES_EACH: usize = 20;
const OPENS_EACH: usize = 9;

/// Returns a document that the first of the staff may open.
pub(super) fn play(company: &Company) -> anyhow::Result<Resource> {
    let mut rng = Rng::new();
    let authors = STAFF.iter().cycle().take(STAFF.len() * FILES_EACH);
    let mut files: Vec<_> =
        authors.map(|author| create(company, author, App::Drive, &mut rng)).collect::<Result<_, _>>()?;
    let gatherings = [App::Calendar, App::Meet].map(|app| create(company, STAFF[5], app, &mut rng));
    for gathering in gatherings {
        let gathering = gathering?;
        STAFF.iter().try_for_each(|person| open(company, person, &gathering))?;
    }
    for person in STAFF {
        (0..OPENS_EACH).try_for_each(|_| open(company, person, &files[rng.usize(..files.len())]))?;
    }
    make_mistakes(company, &files[0], &files[1])?;
    files.iter().try_for_each(|file| open(company, DRAINER, file))?;
    Ok(files.swap_remove(0))
}

fn create(company: &Company, author: &str, app: App, rng: &mut Rng) -> anyhow::Result<Resource> {
    let id: String = (0..33).map(|_| rng.alphanumeric()).collect();
    let name = match app {
        App::Meet => format!("//meet.googleapis.com/spaces/{id}"),
        App::Calendar => format!("//calendar.googleapis.com/events/{id}"),
        _ => format!("//googleapis.com/drive/files/{id}"),
    };
    // It protects nothing, so it need not be secret.
    let key = STANDARD.encode(std::array::from_fn::<u8, 32, _>(|_| rng.u8(..)));
    let mut resource = Resource { app, name, key, wrapped_key: String::new() };
    let mut request = company.request(author, "writer", &resource, "create");
    request["key"] = resource.key.as_str().into();
    resource.wrapped_key =
        company.post("wrap", &request)??["wrapped_key"].as_str().context("no wrapped key")?.to_owned();
    Ok(resource)
}

fn open(company: &Company, person: &str, resource: &Resource) -> anyhow::Result<()> {
    let answer = company.post("unwrap", &company.unwrap_request(person, resource))??;
    ensure!(answer["key"] == *resource.key, "the service gave back another key than it was given");
    Ok(())
}

fn make_mistakes(company: &Company, file: &Resource, other: &Resource) -> anyhow::Result<()> {
    let with = |mut request: Value, field: &str, value: String| {
        request[field] = value.into();
        request
    };
    let mistakes = [
        ("wrap", with(company.request(STAFF[3], "reader", file, "save"), "key", file.key.clone())),
        (
            "unwrap",
            with(company.unwrap_request(STAFF[2], file), "authentication", company.stale_sign_in(STAFF[2])),
        ),
        ("unwrap", with(company.unwrap_request(DRAINER, file), "wrapped_key", other.wrapped_key.clone())),
    ];
    mistakes.iter().try_for_each(|(method, request)| {
        ensure!(
            company.post(method, request)?.is_err(),
            "the service allowed a {method} that it must refuse"
        );
        Ok(())
    })
}
