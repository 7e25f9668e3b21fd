#!/usr/bin/env bash
# pytest with these arguments, in a virtual environment that is made on first use.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"
use_venv .venv-test "[test]"
cd "$root"
exec "$venv/bin/python" -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
