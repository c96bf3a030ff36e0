# Sourced with the name of an extra: creates .venv if need be, installs the pinned versions, and activates it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"
unset PYTHONDONTWRITEBYTECODE  # modules are compiled on first use, and every later process needs the result
stamp=".venv/installed-$1"
if ! cat pyproject.toml scripts/constraints.txt | cmp -s - "$stamp"; then
    echo "Installing into .venv; the first time takes a few minutes." >&2
    python -m pip install --quiet --no-compile --constraint scripts/constraints.txt --editable ".[$1]"
    cat pyproject.toml scripts/constraints.txt >"$stamp"
fi
