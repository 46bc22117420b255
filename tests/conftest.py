import fcntl
import os
import warnings

import pytest
from hypothesis import settings

import lyapschmidt as ls

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")
os.environ["LYAPSCHMIDT_DEBUG"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of the many processes compiles the package again


def pytest_configure(config):
    # The coarse meshes of the tests often earn this one.
    config.addinivalue_line("filterwarnings", "ignore:The eigenvalue")
    warnings.filterwarnings("ignore", "The eigenvalue", ls.LyapschmidtWarning)


def pytest_collection_modifyitems(items):
    """Tests with several ranks come last, so that a core seldom stands idle while one waits for the machine."""
    items.sort(key=lambda item: item.get_closest_marker("parallel") is not None)


@pytest.fixture(autouse=True)
def cores(request, tmp_path_factory):
    """A test with several ranks has the machine to itself: MPI spins while it waits, and crawls if it has to share."""
    folder = tmp_path_factory.getbasetemp().parent
    with (folder / "queue.lock").open("w") as queue, (folder / "cores.lock").open("w") as machine:

        def take(alone):
            fcntl.flock(machine, fcntl.LOCK_UN)
            fcntl.flock(queue, fcntl.LOCK_EX)
            fcntl.flock(machine, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
            fcntl.flock(queue, fcntl.LOCK_UN)

        take(alone=request.node.get_closest_marker("parallel"))
        yield take
