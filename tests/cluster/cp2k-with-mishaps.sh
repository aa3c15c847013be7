#!/bin/bash
# CP2K, held up at known points so that the test does not depend on timing. Every MPI rank runs this.
# $CP2K is the real program, and $SIGNALS a folder shared with the test.

if grep -q 'RUN_TYPE ENERGY' aiida.inp; then
    until [ -e "$SIGNALS/dumps-may-run" ]; do sleep 0.5; done
elif [ "$OMPI_COMM_WORLD_RANK" = 0 ] && mkdir "$SIGNALS/dynamics-stalled" 2>/dev/null; then
    # The first dynamics gets no further than its third step, until Slurm ends it at its wall time.
    "$CP2K" "$@" | { sed -u '/Step number  *3$/q'; sleep 3600; }
    exit
fi
exec "$CP2K" "$@"
