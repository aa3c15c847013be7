#!/usr/bin/env bash
# Create .venv with $PYTHON, or with the first Python on the PATH that is recent enough.
set -euo pipefail
source "$(dirname "$0")/apt.sh"

for python in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || continue
    if ! "$python" -c 'import ensurepip' 2>/dev/null; then
        apt_install "$python lacks the modules venv and ensurepip: install them." \
            "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
    fi
    exec "$python" -m venv .venv
done
echo "Python 3.11 or later is needed. Name one with: make PYTHON=/path/to/python" >&2
exit 1
