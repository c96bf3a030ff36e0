#!/usr/bin/env bash
# Runs ruff, mypy and the tests, and builds the manual.
# Arguments go to pytest, and nothing runs after it then. --bounds runs the engine tests with bounds checks.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1  # the tests use the cores through processes
if [ "${1:-}" = --bounds ]; then
    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$(mktemp -d)" exec pytest -q tests/engines tests/kernels/test_references.py
fi
ruff check .
ruff format --check .
lint-imports --no-cache
# Compile the engine once, for all the test processes, while mypy runs.
python -c "
import gpytorch_sts as sts
model = sts.StructuralGP([0, 1], [0.0, 1.0], sts.LocalLevelKernel())
model.log_likelihood().backward()
model.predict([0]).sample()" &
mypy
wait $!
pytest -q --numprocesses auto --dist worksteal "$@"
[ $# -eq 0 ] || exit 0
scripts/docs.sh  # it shows the tutorials as the tests have just run them
