"""The memory that a job may use, whether a mesh will fit in it, and the tuning of glibc's allocator."""

import contextlib
import ctypes
import math
import resource
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mpi4py import MPI

import psutil

from .errors import InputError
from .parallel import lasting

#: The settings for mallopt. M_MMAP_MAX = 0 takes large blocks from the heap too, and M_TRIM_THRESHOLD = -1 keeps the
#: heap from shrinking.
_KEEP_FREED = {-4: 0, -1: -1}

#: The peak memory of a solve, in bytes for each cell and for each entry of an element matrix. Both were measured on
#: triangles and tetrahedra.
_PER_CELL, _PER_ENTRY = 400, 45
#: DOLFINx numbers the dofs of a rank's cells in 32 bits.
_MOST_INDICES = 2**31

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limit_files() -> Iterator[Path]:
    """Yield the files with the memory limits of this process's control group and of all its ancestors.

    Slurm and systemd set the limit on an ancestor.
    """
    groups = [("", "/"), ("memory", "/")]  # in a container, the root may be all that can be seen
    with contextlib.suppress(OSError, ValueError):
        rows = (row.split(":", 2) for row in MEMBERSHIP.read_text().splitlines())
        groups += [(controllers, path) for _, controllers, path in rows]
    for controllers, path in groups:
        group = PurePosixPath(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            if not controllers:
                yield CGROUPS / ancestor / "memory.max"
            elif "memory" in controllers.split(","):
                yield CGROUPS / controllers / ancestor / "memory.limit_in_bytes"


def _shared_limits() -> dict[str, int]:
    """Return, by name, the limits in bytes that may also apply to other ranks on this machine."""
    host = MPI.Get_processor_name()
    limits = {host: psutil.virtual_memory().total}
    for file in set(_limit_files()):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits[f"{host}:{file}"] = int(file.read_text())
    return limits


def _room_in_process() -> float:
    """Return the number of bytes that ulimit -v and ulimit -d still allow this process."""
    used = psutil.Process().memory_info()
    taken = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", 0)}
    limits = {kind: resource.getrlimit(kind)[0] for kind in taken}
    rooms = [max(limit - taken[kind], 0) for kind, limit in limits.items() if limit != resource.RLIM_INFINITY]
    return min(rooms, default=math.inf)


def memory_of(comm: MPI.Comm) -> int:
    """Return the bytes that the ranks may use together. Collective.

    A limit is divided equally among the ranks that it applies to, and each rank counts with its tightest limit.
    """
    ranks = lasting(comm).allgather((_shared_limits(), _room_in_process()))
    sharers = Counter(name for limits, _ in ranks for name in limits)
    return int(sum(min(room, *(limit / sharers[name] for name, limit in limits.items())) for limits, room in ranks))


def check_fits(cells: float, dim: int, simplex: bool, degree: int, available: int) -> None:
    """Refuse a mesh that a solve would run out of memory on."""
    per_cell = math.comb(degree + dim, dim) if simplex else (degree + 1) ** dim
    most = min(available / (_PER_CELL + _PER_ENTRY * per_cell**2), _MOST_INDICES / per_cell)
    if cells > most:
        raise InputError(
            f"{cells:.3g} cells are too many: at degree {degree}, the {available / 2**30:.3g} GB of memory that this "
            f"job may use allow about {most:.2g}. Use fewer cells, less refinement or a lower degree, or more memory."
        )


def release_unused() -> None:
    """Have glibc return its free pages to the system. A set-up leaves them too fragmented to hold a long vector."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def reuse_freed() -> None:
    """Have glibc keep freed memory for reuse, in the whole process. A new page costs more than a sum over it."""
    with contextlib.suppress(OSError, AttributeError):
        for parameter, value in _KEEP_FREED.items():
            ctypes.CDLL(None).mallopt(parameter, value)
