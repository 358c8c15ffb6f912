"""Settings for the tests and the doctests."""

import gc
import os
import signal

# The matrices are small, and test processes run side by side.
for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish() -> None:
    """The imported libraries hold millions of objects, which the collector need not scan again."""
    gc.freeze()
    gc.set_threshold(50_000)
