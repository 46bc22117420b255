"""How much memory there is, and whether a mesh will fit in it."""

import contextlib
import math
from pathlib import Path

from mpi4py import MPI

import psutil

from .errors import InputError

#: The peak, in bytes: for each cell, and for each entry of each cell's matrix. Measured on triangles and tetrahedra.
_PER_CELL, _PER_ENTRY = 400, 45


def memory() -> int:
    """The bytes of this machine, or of this container if it has fewer."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int((Path("/sys/fs/cgroup") / name).read_text()))
    return min(limits)


def memory_of(comm: MPI.Comm) -> int:
    """The bytes of all the machines that the ranks run on."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), memory()))).values())


def check_fits(cells: float, dim: int, simplex: bool, degree: int, available: int) -> None:
    """Refuse a mesh that a solve would run out of memory on."""
    per_cell = math.comb(degree + dim, dim) if simplex else (degree + 1) ** dim
    most = min(available / (_PER_CELL + _PER_ENTRY * per_cell**2), 2**31 / per_cell)
    if cells > most:
        raise InputError(
            f"{cells:.3g} cells are too many: at degree {degree}, the {available / 2**30:.0f} GB of memory here "
            f"allow about {most:.2g}. Use fewer cells, less refinement or a lower degree."
        )
