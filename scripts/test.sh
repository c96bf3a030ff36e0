#!/usr/bin/env bash
# Runs ruff, mypy and the tests (those of dates on pandas 2 as well), and builds the manual.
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
model.predict([0]).sample()
batch = sts.StructuralGP([0, 1], [[0.0, 1.0]] * 3, sts.LocalLevelKernel(), diffuse=True)  # the layout for many series
batch.log_likelihood().sum().backward()
batch.predict([0]).mean" &
mypy
wait $!
pytest -q --numprocesses auto --dist worksteal "$@"
[ $# -eq 0 ] || exit 0
# Dates and frames again on the oldest pandas that the package takes, which counts time in nanoseconds.
old_pandas=.venv/pandas-2.2.3
[ -d "$old_pandas/pandas" ] ||
    python -m pip install --quiet --no-compile --no-deps --target "$old_pandas" pandas==2.2.3 pytz tzdata
PYTHONPATH="$PWD/$old_pandas" pytest -q --numprocesses auto \
    tests/forecasting/test_{calendars,patterns,date_text,frames,many_frames,plots,forecast}.py
scripts/docs.sh  # it shows the tutorials as the tests have just run them
