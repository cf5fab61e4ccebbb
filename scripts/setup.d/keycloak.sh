#!/usr/bin/env bash
# Fetches Keycloak from Maven Central into target/test-tools/keycloak.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

version=26.7.3
tools=$PWD/target/test-tools/keycloak
if [[ "$(cat "$tools/installed" 2>/dev/null)" != "$version" ]]; then
    rm -rf "$tools"
    mvn -B -q org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy \
        -Dartifact="org.keycloak:keycloak-quarkus-dist:$version:tar.gz" -DoutputDirectory="$tools"
    tar -xzf "$tools"/*.tar.gz -C "$tools" --strip-components=1
    rm "$tools"/*.tar.gz
    # Built once here, so that each test run only has to start it.
    "$tools/bin/kc.sh" build --db=dev-mem >/dev/null
    echo "$version" >"$tools/installed"
fi
