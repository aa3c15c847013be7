#!/usr/bin/env bash
# Install whichever of PostgreSQL, Slurm, MUNGE and MPI is missing. The test starts its own private servers.
set -euo pipefail
source "$(dirname "$0")/apt.sh"
PATH=$PATH:/usr/sbin

missing=()
compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || command -v initdb >/dev/null || missing+=(postgresql)
for pair in slurmctld:slurmctld slurmd:slurmd sbatch:slurm-client munged:munge mpirun:openmpi-bin; do
    command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
done
if [ ${#missing[@]} -gt 0 ]; then
    apt_install "The cluster test needs PostgreSQL, Slurm, MUNGE and Open MPI on the PATH." "${missing[@]}"
fi
