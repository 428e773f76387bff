"""Ctrl-C for the `jaxswarm` command. The package imports this first, since loading JAX takes seconds."""

import os
import signal
import sys
from pathlib import Path
from typing import NoReturn


def exit_at_once(*_: object) -> NoReturn:
    """Exit with 130. Files are written atomically, and a normal exit would wait for the compiler, or crash in it."""
    os.write(2, b"jaxswarm: interrupted\n")
    os._exit(130)


def interrupt_once(*_: object) -> NoReturn:
    """Let the command save what it has. A second Ctrl-C does not wait for that."""
    signal.signal(signal.SIGINT, exit_at_once)
    raise KeyboardInterrupt


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    module = sys.orig_argv[-len(sys.argv)] if program == "-m" else Path(program).stem
    return module in ("jaxswarm", "-mjaxswarm") and signal.getsignal(signal.SIGINT) is signal.default_int_handler


IS_COMMAND = _is_command()
"""Whether this process is the command. Any other that imports the package keeps its own handler."""

if IS_COMMAND:
    signal.signal(signal.SIGINT, exit_at_once)
