#!/usr/bin/env bash
# Installs Google's own KACLS client, which a test runs against the service, into target/test-tools/google-client.
set -euo pipefail

tools="$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)/target/test-tools/google-client"
package=drive-cse-upload==2.2.0

# A virtual environment does not survive a move, so its place is part of the stamp.
if [[ "$(cat "$tools/installed" 2>/dev/null)" != "$tools $package" ]]; then
    python3 -m venv --clear "$tools"
    "$tools/bin/pip" install --quiet --disable-pip-version-check "$package"
    echo "$tools $package" >"$tools/installed"
fi
