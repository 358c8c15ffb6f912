"""What the progress bars share."""

import sys
from typing import Any

from tqdm.auto import tqdm

QUIET_SECONDS = 2  # Work that may well be quick shows no bar before this.


class Bar(tqdm):
    """A bar for a terminal or a notebook. In a batch job's file, its redrawing would be only noise."""

    monitor_interval = 0  # tqdm would otherwise leave a thread running.

    def __init__(self, *args: Any, **options: Any) -> None:
        in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
        watched = in_notebook or getattr(sys.stderr, "isatty", bool)()
        options["disable"] = options.get("disable") or not watched
        super().__init__(*args, **options)
