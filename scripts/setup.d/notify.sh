#!/usr/bin/env bash
# Installs the OCSF validator and pySigma, which the delivery tests run, into target/test-tools/soc.
# Debian packages: python3-venv prometheus-alertmanager
set -euo pipefail

tools="$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)/target/test-tools/soc"
packages=(
    jsonschema==4.26.0
    ocsf-json-schema==1.2.0
    pySigma==1.5.1
    pySigma-backend-sqlite==2.0.0
    sigma-cli==3.1.0
)

# A virtual environment does not survive a move, so its place is part of the stamp.
stamp="$tools ${packages[*]}"
if [[ -x "$tools/bin/python" && "$(cat "$tools/installed" 2>/dev/null)" == "$stamp" ]]; then
    exit 0
fi

python3 -m venv --clear "$tools"
"$tools/bin/pip" install --quiet --disable-pip-version-check "${packages[@]}"

export_schema() {
    "$tools/bin/python" - "$@" >"$tools/$1.schema.json" <<'PYTHON'
import json, sys
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

ocsf = OcsfJsonSchemaEmbedded(get_ocsf_schema(version="1.8.0"))
json.dump(ocsf.get_class_schema(class_name=sys.argv[1], profiles=sys.argv[2:]), sys.stdout)
PYTHON
}
export_schema api_activity security_control
export_schema detection_finding

echo "$stamp" >"$tools/installed"
