#!/usr/bin/env bash
# Runs ruff, mypy and the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
ruff check .
ruff format --check .
mypy
pytest -q --numprocesses auto --dist worksteal "$@"
