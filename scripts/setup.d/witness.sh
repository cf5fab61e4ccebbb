#!/usr/bin/env bash
# Builds litewitness, the witness that the tests run, into target/test-tools/witness.
# Debian packages: openssh-client
set -euo pipefail

tools="$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)/target/test-tools/witness"
version=v0.6.1

if [[ "$(cat "$tools/installed" 2>/dev/null)" != "$version" ]]; then
    GOBIN=$tools go install "filippo.io/torchwood/cmd/litewitness@$version" "filippo.io/torchwood/cmd/witnessctl@$version"
    echo "$version" >"$tools/installed"
fi
