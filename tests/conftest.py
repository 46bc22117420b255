import os
import warnings

from hypothesis import settings

import lyapschmidt as ls

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")
os.environ["LYAPSCHMIDT_DEBUG"] = "1"


def pytest_configure(config):
    # The coarse meshes of the tests often earn this one.
    config.addinivalue_line("filterwarnings", "ignore:The eigenvalue")
    warnings.filterwarnings("ignore", "The eigenvalue", ls.LyapschmidtWarning)
