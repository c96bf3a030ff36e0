#!/usr/bin/env bash
# Builds the manual as a site. A broken link, a formula that cannot be read or a failing tutorial stops the build.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
NO_MKDOCS_2_WARNING=1 mkdocs build  # the versions are pinned
echo "Open build/site/index.html."
