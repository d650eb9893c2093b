"""Running a command: its set-up, and turning whatever goes wrong into one line."""

import _thread
import importlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxvine.cli.arguments import parser
from jaxvine.cli.console import tell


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
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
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


def _interrupt_again(event: Any) -> None:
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
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jaxvine", appauthor=False)
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)  # it will hold executable code
        except OSError:
            return  # without a cache, everything works, only more slowly
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
