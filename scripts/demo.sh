#!/usr/bin/env bash
# Fits the Nile, prints the estimates and a forecast, and saves nile.png.
set -euo pipefail
source "$(dirname "$0")/setup.sh" forecast
python scripts/nile.py "$@"
