//! What an installation holds beside the binary. `scripts/check-install` tries the release build.

use keytrail_testbed::Scratch;
use keytrail_tests::*;

use crate::support::*;

#[test]
fn bash_completes_commands_and_their_flags() {
    let complete = r#"source <(keytrail completions bash)
        COMP_WORDS=(keytrail doc) COMP_CWORD=1; _keytrail keytrail doc keytrail || :; echo "${COMPREPLY[@]}"
        COMP_WORDS=(keytrail doctor --off) COMP_CWORD=2; _keytrail keytrail --off doctor || :; echo "${COMPREPLY[@]}""#;
    assert_eq!(shell(complete).ok(), "doctor\n--offline\n");
}

#[test]
fn the_package_has_the_program_its_units_its_pages_and_completions() {
    let scratch = Scratch::create();
    let dir = scratch.path().display();
    let package = shell(&format!("scripts/package --binary {} --out {dir}", binary().display())).ok();
    let package = package.trim();
    assert!(shell(&format!("dpkg-deb --field {package} Depends")).ok().contains("libssl"));
    shell(&format!("dpkg-deb --extract {package} {dir}; cd {dir}; usr/bin/keytrail --version")).ok();
    for file in [
        "lib/systemd/system/keytrail.service",
        "lib/systemd/system/keytrail-auditor.service",
        "usr/share/keytrail/node.toml",
        "usr/share/man/man1/keytrail-serve.1.gz",
        "usr/share/man/man1/keytrail-auditor-run.1.gz",
        "usr/share/zsh/vendor-completions/_keytrail",
        "usr/share/fish/vendor_completions.d/keytrail.fish",
    ] {
        assert!(scratch.path().join(file).metadata().is_ok_and(|it| it.len() > 0), "{file}");
    }
    assert!(shell("keytrail man").ok().contains("keytrail\\-doctor(1)"));
}

#[test]
fn the_scripts_that_are_shipped_pass_shellcheck() {
    shell("shellcheck deploy/debian/* deploy/compose/prepare scripts/package scripts/check-install").ok();
}
