"""pyatb's σ(ω = 0) of the matrices in the current folder. It runs in the peers' environment."""

import sys
import time

import numpy as np
from pyatb import RANK
from pyatb.berry.optical_conductivity import Optical_Conductivity
from pyatb.tb.multixr import multiXR
from pyatb.tb.tb import tb
from scipy import sparse

LORENTZIAN = 1
# pyatb leaves out transitions beyond its last frequency step, so the one step spans the spectrum.
STEP_EV = 1000.0


def read_model(lattice, *, is_sparse):
    translations = lattice["translations"].astype(np.int32)
    matrices = [multiXR(name) for name in multiXR.XR_des]
    for matrix in matrices:
        values = sparse.load_npz(f"{matrix.des}.npz")
        matrix.set_XR(len(translations), translations, int(lattice["size"]), values)
    model = tb(1, 1.0, lattice["cell"])
    model.set_solver_HSR(*matrices[:2], is_sparse)
    model.set_solver_rR(*matrices[2:], is_sparse)
    return model


def main(mesh, broadening, storage):
    lattice = np.load("lattice.npz")
    task = Optical_Conductivity(read_model(lattice, is_sparse=storage == "sparse"))
    start = time.perf_counter()
    result = task.calculate_optical_conductivity(
        occ_band=int(lattice["filled"]),
        omega=[0.0, 0.0],
        domega=STEP_EV,
        eta=float(broadening),
        grid=np.full(3, int(mesh)),
        method=LORENTZIAN,
    )
    if RANK == 0:
        np.savez(
            "result.npz", sigma_S_per_m=result[0].real.reshape(3, 3), seconds=time.perf_counter() - start
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
