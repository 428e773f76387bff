"""A progress bar on standard error."""

import warnings
from typing import Any

_DELAY_SECONDS = 2.0


def progress_bar(show: bool | None, **options: Any) -> Any:
    """Return a `tqdm` bar. With `show` None it appears on a terminal or in a notebook, once the work is long."""
    with warnings.catch_warnings(action="ignore"):  # it would ask for ipywidgets, though no bar may be wanted
        from tqdm.auto import tqdm

    if show is None:
        options = {"disable": None, "delay": _DELAY_SECONDS, "leave": False} | options
    return tqdm(**{"disable": not show} | options)
