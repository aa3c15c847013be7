"""kwant's σ_xx of the model in the current folder. It runs in the peers' environment.

Vectors are added until their mean is within the tolerance, and not by luck: its standard error must be
too. They are drawn from a randomised orthogonal basis, so the trace is exact when they run out.
"""

import json
import multiprocessing
import sys

import numpy as np
from kwant import kpm
from scipy import fft, sparse

BATCH = 16
FEWEST_BATCHES = 8

TASK = dict(np.load("task.npz"))
HAMILTONIAN, COMMUTATOR = sparse.load_npz("hamiltonian.npz"), sparse.load_npz("commutator.npz")
SIZE = HAMILTONIAN.shape[0]
RNG = np.random.default_rng(0)
SIGNS, BATCHES = RNG.choice([-1.0, 1.0], SIZE), RNG.permutation(SIZE).reshape(-1, BATCH)


def estimate(batch):
    # Real vectors keep the arithmetic real.
    vectors = SIGNS * fft.idct(np.sqrt(SIZE) * (batch[:, None] == np.arange(SIZE)), norm="ortho")
    correlator = kpm.conductivity(
        HAMILTONIAN,
        alpha=COMMUTATOR,
        beta=COMMUTATOR,
        # Required, but unused when the velocity is given as a matrix.
        positions=np.empty((0, 3)),
        num_moments=len(TASK["coefficients"]),
        num_vectors=BATCH,
        vector_factory=list(vectors),
        bounds=tuple(TASK["bounds"]),
        eps=float(TASK["margin"]),
    )
    return float(np.sum(correlator.moments_matrix.real * TASK["coefficients"]))


def is_converged(values):
    if len(values) < FEWEST_BATCHES:
        return False
    standard_error = np.std(values, ddof=1) * np.sqrt(1 / len(values) - 1 / len(BATCHES))
    return (
        max(standard_error, abs(np.mean(values) - TASK["expected"])) <= TASK["tolerance"] * TASK["expected"]
    )


def main(processes):
    values = []
    with multiprocessing.Pool(int(processes)) as pool:
        for value in pool.imap(estimate, BATCHES):
            values.append(value)
            if is_converged(values):
                break
    print(json.dumps({"sigma_S_per_cm": np.mean(values), "vectors": BATCH * len(values)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
