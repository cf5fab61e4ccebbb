#!/usr/bin/env bash
# Fetches Apache Kafka from Maven Central into target/test-tools/kafka.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

tools=$PWD/target/test-tools/kafka
if ! cmp -s tests/kafka/pom.xml "$tools/installed"; then
    rm -rf "$tools"
    mvn -B -q -f tests/kafka/pom.xml -DoutputDirectory="$tools" \
        org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies
    cp tests/kafka/pom.xml "$tools/installed"
fi
