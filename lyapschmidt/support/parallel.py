"""Collective operations that keep the MPI ranks in step: errors, warnings, reductions, and PETSc's communicator."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from mpi4py import MPI

import numpy as np
import threadpoolctl

from .arrays import Array
from .errors import Interrupted, LyapschmidtError, LyapschmidtWarning

#: NumPy reduces an array with up to so many columns several times faster if it is stored by columns.
_FEW_COLUMNS = 3

_duplicates: list[MPI.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator over the same ranks that is never freed. There is one for each group of ranks.

    petsc4py destroys a parallel object some time after Python drops it. By then the mesh's own communicator may be
    gone, and the object would leak along with PETSc's duplicate of that communicator.

    Python objects are sent on it too. For those, mpi4py attaches a lock to the communicator. If a mesh with such a lock
    is freed while an exception is pending, mpi4py fails to release it, and the process hangs.
    """
    for known in _duplicates:
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _duplicates.append(comm.Dup())
    return _duplicates[-1]


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that does not communicate. If it fails on any rank, it fails on all."""
    if comm.size == 1:
        yield
        return
    failure: BaseException | None = None
    try:
        yield
    except (Exception, Interrupted) as error:
        failure = error
    portable = failure
    if failure is not None and not isinstance(failure, LyapschmidtError | LyapschmidtWarning | Interrupted):
        portable = LyapschmidtError(f"{type(failure).__name__} on rank {comm.rank}: {failure}")
    first = next((error for error in lasting(comm).allgather(portable) if error is not None), None)
    if first is not None:
        raise first from failure


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give every rank its result or its error."""
    with shared_errors(comm):
        result = work() if comm.rank == 0 else None
    return lasting(comm).bcast(result) if comm.size > 1 else cast(T, result)


def total(comm: MPI.Comm, local: Array, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array entry by entry over the ranks, by default to its sum."""
    if comm.size == 1:
        return local
    reduced = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, reduced, op)
    return reduced


def from_all_ranks(comm: MPI.Comm, rows: Array) -> Array:
    """Concatenate the rows of all ranks in the order of the ranks, and return the result on every rank."""
    return np.concatenate(lasting(comm).allgather(rows))


def offset(comm: MPI.Comm, count: int) -> int:
    """Return the sum of the counts on all lower ranks, which is the global number of this rank's first item."""
    return int(cast(MPI.Intracomm, lasting(comm)).exscan(count) or 0)


def asked(comm: MPI.Comm, ranks: Array, questions: list[Array], answer: Callable[..., Array]) -> Array:
    """Send row i of some arrays to `ranks[i]`, where `answer` maps all the rows that arrive to a row for each."""
    if comm.size == 1:
        return answer(*questions)
    order = np.argsort(ranks, kind="stable")
    ends = np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1]
    arrived = [lasting(comm).alltoall(np.split(rows[order], ends)) for rows in questions]
    answers = answer(*map(np.concatenate, arrived))
    returned = lasting(comm).alltoall(np.split(answers, np.cumsum([len(rows) for rows in arrived[0]])[:-1]))
    return np.concatenate(returned)[np.argsort(order)]


def fetched(comm: MPI.Comm, rows: Array, wanted: Array) -> Array:
    """Return some rows of an array that is distributed in the order of the ranks, by their global numbers."""
    ends = np.cumsum(lasting(comm).allgather(len(rows)))
    first = ends[comm.rank] - len(rows)
    return asked(comm, np.searchsorted(ends, wanted, side="right"), [wanted], lambda numbers: rows[numbers - first])


def shared_by_key(comm: MPI.Comm, keys: Array, flags: Array) -> Array:
    """Say for each unsigned integer key whether any entry with that key, on any rank, has its flag set."""
    ranks = (keys % np.uint64(comm.size)).astype(np.intp)
    return asked(comm, ranks, [keys, flags], lambda all_keys, all_flags: np.isin(all_keys, all_keys[all_flags]))


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Say whether the condition holds on any rank."""
    return bool(condition if comm.size == 1 else lasting(comm).allreduce(bool(condition), MPI.LOR))


def extent(comm: MPI.Comm, values: Array) -> tuple[Array, Array]:
    """Return the minimum and the maximum along the first axis, over all ranks. With no values they are inf and -inf."""
    if values.ndim == 2 and values.shape[1] <= _FEW_COLUMNS:
        values = np.asfortranarray(values)
    ends = np.array([-values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)])
    ends = total(comm, ends, MPI.MAX)
    return -ends[0], ends[1]


def sample(comm: MPI.Comm, rows: Array, count: int) -> Array:
    """Draw about `count` of the rows of all ranks with a fixed seed, and return them on every rank."""
    own = -(-count * len(rows) // max(lasting(comm).allreduce(len(rows)), 1))
    return from_all_ranks(comm, rows[np.random.default_rng(0).permutation(len(rows))[:own]])


def warn_all(comm: MPI.Comm, message: str) -> None:
    """Warn once, from rank 0. Collective: if the user has made warnings errors, every rank has one."""
    with shared_errors(comm):
        if comm.rank == 0:
            warnings.warn(message, LyapschmidtWarning, stacklevel=2)


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """Limit BLAS to one thread and silence floating-point warnings. The callers test for values that are not finite."""
    with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
        yield
