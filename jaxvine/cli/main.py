"""Running a command: its set-up, and turning whatever goes wrong into one line."""

import _thread
import contextlib
import glob
import importlib
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from jaxvine.cli.arguments import parser
from jaxvine.cli.console import tell
from jaxvine.folders import user_cache_folder

_CACHE_FAULT = re.compile(
    r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"
)


def run() -> NoReturn:
    """The entry point of the process."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are cleared away
    sys.unraisablehook = _interrupt_again
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    _enable_compilation_cache()
    status = main(sys.argv[1:] or ["--help"])
    if status == 141:  # Python would flush the closed pipe again on its way out, and complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def main(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    try:
        options = parser().parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            importlib.import_module(f"jaxvine.cli.{options.command}").run(options)
    except KeyboardInterrupt:
        tell("error", "Interrupted.")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        return 141
    except Exception as error:
        if os.environ.get("JAXVINE_TRACEBACK"):
            raise
        tell("error", _explain(error))
        return 1
    return 0


def _interrupt_again(event: "sys.UnraisableHookArgs") -> None:
    """Python drops an interrupt that lands in a finaliser, or in JAX's garbage callback."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main, [signal.SIGTERM]).start()
    else:
        sys.__unraisablehook__(event)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Out of memory; try fewer rows, columns or trees."
    if isinstance(error, ValueError | TypeError | ArithmeticError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (JAXVINE_TRACEBACK=1 shows where)"


def _enable_compilation_cache() -> None:
    """Through the environment, which JAX reads on import and where the user's choice wins."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := user_cache_folder()):
        with contextlib.suppress(OSError):  # without a cache, everything works, only more slowly
            folder.mkdir(0o700, parents=True, exist_ok=True)  # it will hold executable code
        if os.access(folder, os.W_OK) and folder.is_dir():
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """JAX never replaces a damaged entry of its cache, so that is deleted before JAX compiles."""
    if not (fault := _CACHE_FAULT.match(str(message))):
        tell("warning", message)
    elif folder := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with contextlib.suppress(OSError):
            for entry in Path(folder).glob(f"{glob.escape(fault[1])}-*-cache"):
                entry.unlink()
