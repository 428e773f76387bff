"""A progress bar on standard error."""

import sys
from typing import Any

_DELAY_SECONDS = 2.0


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A `tqdm` bar. With `show` None it appears on a terminal or in a notebook, once the work is long."""
    from tqdm import tqdm

    hidden = not (is_watched() if show is None else show)
    return tqdm(disable=hidden, delay=_DELAY_SECONDS if show is None else 0, leave=bool(show), **options)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return (sys.stderr is not None and sys.stderr.isatty()) or hasattr(shell, "kernel")
