"""Estimate the state of a few qubits from measurements of Pauli operators.

A state is a density matrix: Hermitian, positive semidefinite, and of trace 1. For a complex
variable, that set is `prox.Spectraplex`. A state of low rank is determined by far fewer
measurements than the matrix has entries (Gross, Liu, Flammia, Becker and Eisert, 2010).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaspal
from jaspal import prox

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def misfit(state: Array, operators: Array, measured: Array) -> Array:
    """The sum of the squared errors in the expected values tr(operator·state)."""
    return jnp.sum(abs(jnp.einsum("kij,ji->k", operators, state) - measured) ** 2)


def main(qubits: int = 5, measurements: int = 250, noise: float = 0.01) -> float:
    rng, size = np.random.default_rng(0), 2**qubits
    truth = rng.normal(size=size) + 1j * rng.normal(size=size)
    truth /= np.linalg.norm(truth)
    chosen = np.unravel_index(rng.choice(4**qubits, measurements, replace=False), (4,) * qubits)
    operators = np.array([functools.reduce(np.kron, PAULI[k]) for k in np.transpose(chosen)])
    measured = operators @ truth @ truth.conj() + noise * rng.normal(size=measurements)

    start = np.eye(size, dtype=complex) / size
    sol = jaspal.solve(misfit, start, h=prox.Spectraplex(), args=(operators, measured))
    fidelity = float(np.real(truth.conj() @ np.asarray(sol.x) @ truth))
    print(f"{jaspal.Status(int(sol.status)).name} after {sol.iterations} iterations")
    print(f"{measurements} of {4**qubits} measurements give a fidelity of {fidelity:.4f}")
    return fidelity


if __name__ == "__main__":
    main()
