#!/usr/bin/env bash
# `dmnl run` with these arguments, in a virtual environment that is made on first use.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"
use_venv .venv ""
exec "$venv/bin/dmnl" run "$@"
