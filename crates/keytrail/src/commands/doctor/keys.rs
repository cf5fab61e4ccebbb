//! The keyring, the files of its public keys, and who else can get at the secrets.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use jiff::Timestamp;
use keytrail_access::operator::OperatorKeys;
use keytrail_files::Secret;
use keytrail_journal::Verifier;
use keytrail_keys::{Keyring, Purpose, Root};
use rustix::fs::{StatVfsMountFlags, statvfs};

use super::network::MAX_DOCUMENT_BYTES;
use super::report::{Level, Report};
use crate::config::Config;

const ROTATE_AFTER_DAYS: i64 = 365;
const OTHERS_READ: u32 = 0o004;
const OTHERS_WRITE: u32 = 0o002;
const STICKY: u32 = 0o1000;

pub(super) fn check_keyring(report: &mut Report, config: &Config) -> Option<Keyring> {
    const MEND: &str = "Run as the service's user, with its environment, and see [keys] in the file";
    let ring = config.keys.load().inspect_err(|error| report.fail("keyring", error, MEND)).ok()?;
    let key = ring.active(Purpose::Wrapping);
    let days = Timestamp::now().duration_since(key.created).as_hours() / 24;
    let found = format!(
        "it opens, at generation {}; the wrapping key {} is {days} days old",
        ring.generation(),
        key.id
    );
    if days > ROTATE_AFTER_DAYS {
        report.warn("keyring", found, "Run `keytrail keys rotate`, and back up the keyring");
    } else {
        report.ok("keyring", found);
    }
    check_public_keys(report, config, Some(&ring));
    Some(ring)
}

/// A node runs without these files, so beside a keyring a fault in them only warns.
pub(super) fn check_public_keys(report: &mut Report, config: &Config, ring: Option<&Keyring>) {
    const CHECK: &str = "public keys";
    let (logs, operators) = (&config.journal.verifier_keys, &config.operator_keys);
    let level = if ring.is_some() { Level::Warn } else { Level::Fail };
    let copy = "Copy it from the folder in which the keys were last changed";
    let lacks_one = |listed: &[Verifier]| {
        ring.is_some_and(|ring| ring.accepted_checkpoint_verifiers().iter().any(|key| !listed.contains(key)))
    };
    match parse(logs, Verifier::parse_list) {
        Ok(listed) if lacks_one(&listed) => {
            report.warn(CHECK, format!("{} lacks a key that signs checkpoints", logs.display()), copy);
        }
        Ok(_) => report.ok(CHECK, format!("{} can check the trail", logs.display())),
        Err(why) => {
            report.add(level, CHECK, why, "An auditor needs what `keytrail log key` prints in that file")
        }
    }
    let wanted = ring.map(|ring| OperatorKeys::from_ed25519(&ring.operator_public_keys()).to_string());
    match parse(operators, str::parse::<OperatorKeys>) {
        Ok(listed) if wanted.is_some_and(|wanted| wanted != listed.to_string()) => {
            report.warn(CHECK, format!("{} does not list the keyring's keys", operators.display()), copy);
        }
        Ok(_) => report.ok(CHECK, format!("{} can check operators' tokens", operators.display())),
        Err(why) => report.add(level, CHECK, why, format!("{copy}; the console needs it")),
    }
}

fn parse<T, E: std::fmt::Display>(path: &Path, parse: impl Fn(&str) -> Result<T, E>) -> Result<T, String> {
    let text = keytrail_files::read_text(path, MAX_DOCUMENT_BYTES).map_err(|error| error.to_string())?;
    parse(&text).map_err(|error| format!("{}: {error}", path.display()))
}

pub(super) fn check_permissions(report: &mut Report, config: &Config, config_file: &Path) {
    const CHECK: &str = "permissions";
    let (settings, signing_key) = (config.service().ok(), config.auditor.dir.join("signing.key"));
    let root = match &config.keys.root {
        Root::File(path) | Root::Passphrase(Secret::File(path)) => Some(path),
        _ => None,
    };
    let listeners = settings.iter().flat_map(|it| &it.tls).chain(&config.auditor.tls);
    let tls = listeners.clone().map(|tls| &tls.key);
    let properties = config.kafka.iter().flat_map(|kafka| kafka.properties.values());
    let passphrases = listeners.clone().flat_map(|tls| &tls.passphrase);
    let passwords =
        properties.chain(&config.auditor.database).chain(&config.outbound.proxy).chain(passphrases);
    let passwords = passwords.filter_map(|it| if let Secret::File(path) = it { Some(path) } else { None });
    let policy = settings.as_ref().and_then(|it| it.policy.as_deref());

    // Each file, with how bad it is if everybody can read it.
    let grave = root.into_iter().chain([&signing_key]).map(|path| (&**path, Level::Fail));
    let private = tls.chain(passwords).chain([&config.keys.keyring]).map(|path| (&**path, Level::Warn));
    let public =
        [config_file, &config.journal.verifier_keys, &config.operator_keys].into_iter().chain(policy);

    let mut is_sound = true;
    let mut folders = Vec::new();
    for (path, if_readable) in grave.chain(private).chain(public.map(|path| (path, Level::Ok))) {
        // A missing file is some other check's to report.
        let Ok(mode) = path.metadata().map(|it| it.mode()) else { continue };
        folders.extend(path.parent().map(|it| if it == Path::new("") { Path::new(".") } else { it }));
        let (level, verb) = match (mode & OTHERS_WRITE != 0, mode & OTHERS_READ != 0) {
            (true, _) => (Level::Fail, "change"),
            (false, true) if if_readable != Level::Ok => (if_readable, "read"),
            _ => continue,
        };
        let (path, wanted) = (path.display(), if if_readable == Level::Ok { "o-w" } else { "o-rwx" });
        let found = format!("every user of this host can {verb} {path} (mode {:o})", mode & 0o777);
        report.add(level, CHECK, found, format!("Run `chmod {wanted} {path}`"));
        is_sound = false;
    }
    folders.sort();
    folders.dedup();
    folders.retain(|it| it.metadata().is_ok_and(|it| it.mode() & (OTHERS_WRITE | STICKY) == OTHERS_WRITE));
    // Kubernetes mounts its folders with that mode, and read-only.
    folders.retain(|it| !statvfs(*it).is_ok_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY)));
    for folder in folders.iter().map(|folder| folder.display()) {
        let found = format!("every user of this host can replace the files in {folder}");
        report.fail(CHECK, found, format!("Run `chmod o-w {folder}`"));
    }
    if is_sound && folders.is_empty() {
        report.ok(CHECK, "other users can neither read the secrets nor change the settings");
    }
}
