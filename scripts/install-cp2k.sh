#!/usr/bin/env bash
# Install CP2K unless it is on the PATH.
set -euo pipefail
source "$(dirname "$0")/apt.sh"

for name in cp2k.psmp cp2k.ssmp cp2k; do
    command -v "$name" >/dev/null && exit 0
done
# Without OpenBLAS, Debian's CP2K runs on the far slower reference BLAS.
apt_install "CP2K is needed on the PATH: get it with 'conda install -c conda-forge cp2k', with 'brew install cp2k', or from https://www.cp2k.org/download." \
    cp2k cp2k-data libopenblas0-pthread
