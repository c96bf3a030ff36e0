#!/usr/bin/env bash
# Runs ruff, mypy and the tests. Arguments go to pytest, but --bounds runs the engine tests with bounds checks.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
if [ "${1:-}" = --bounds ]; then
    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$(mktemp -d)" exec pytest -q tests/engines tests/kernels/test_references.py
fi
ruff check .
ruff format --check .
mypy
pytest -q --numprocesses auto --dist worksteal "$@"
