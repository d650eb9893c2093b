"""Traced graphs on disk, so that a later process need not trace them again.

An entry is its checksum and a line of JSON. One that is damaged, or a folder that cannot be
written, only costs the time of tracing.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
import types
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import scipy

from jaxvine.folders import user_cache_folder
from jaxvine.kernels.graph import Graph, Node

_PACKAGE = Path(__file__).parents[1]
_STALE_SECONDS = 30 * 24 * 3600


def _edition() -> str | None:
    """A digest of all that can change a trace: our sources, and the libraries that they call."""
    versions = jax.__version__, jax.lib.__version__, np.__version__, scipy.__version__
    digest, sources = hashlib.sha256(repr(versions).encode()), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in sources:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest()[:16] if sources else None


_EDITION = _edition()  # on import, as the files may be edited or upgraded while a process runs


def _folder() -> Path | None:
    """`JAXVINE_CACHE_DIR`, by default the user's cache folder; `None` if it is set but empty."""
    chosen = os.environ.get("JAXVINE_CACHE_DIR")
    if chosen is None:
        return user_cache_folder()
    return Path(os.path.expanduser(chosen)) if chosen else None


def _description(value: object) -> str | list:
    """Text that identifies `value` in every process; a `LookupError` for a user's code."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        home, name = value.__module__, value.__qualname__
        if home.startswith("jaxvine.") and getattr(sys.modules.get(home), name, None) is value:
            return f"{home}.{name}"
    elif isinstance(value, tuple):
        return [_description(item) for item in value]
    elif dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return _description((type(value), *fields))
    raise LookupError(value)


def _decoded(nodes: list, outputs: list[int]) -> Graph:
    """A graph from its JSON, which has lists for all tuples."""

    def detail(op: str, value: object) -> object:
        if not isinstance(value, list):
            return value
        return tuple(_decoded(*x) if op == "while" else detail(op, x) for x in value)

    found = (Node(op, tuple(reads), detail(op, value), mask) for op, reads, value, mask in nodes)
    return Graph(tuple(found), tuple(outputs))


def _checksum(path: Path, content: bytes) -> bytes:
    """A digest of an entry and its path, so that a file under the wrong name counts as damaged."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + content).hexdigest().encode()


def _read(path: Path) -> Graph | None:
    try:
        checksum, _, content = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    return _decoded(*json.loads(content)) if checksum == _checksum(path, content) else None


def _write(path: Path, graph: Graph) -> None:
    content = json.dumps(graph, separators=(",", ":")).encode()
    if not path.parent.is_dir():
        path.parents[2].mkdir(0o700, parents=True, exist_ok=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        for other in path.parents[1].glob("[0-9a-f]" * 16):
            if time.time() - other.stat().st_mtime > _STALE_SECONDS:
                shutil.rmtree(other, ignore_errors=True)
    handle, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(path, content) + b"\n" + content)
        os.replace(draft, path)  # other processes see the whole entry, or none
    finally:
        Path(draft).unlink(missing_ok=True)


def remembered(key: object, trace: Callable[[], Graph]) -> Graph:
    """The graph that `trace` gives, from the disk if `key` has been traced before."""
    folder = _folder()
    try:
        name = hashlib.sha256(json.dumps(_description(key)).encode()).hexdigest()[:32]
    except LookupError:
        folder = None
    if folder is None or _EDITION is None:
        return trace()
    path = folder / "traced-kernels" / _EDITION / name
    if (graph := _read(path)) is None:
        graph = trace()
        with contextlib.suppress(OSError):
            _write(path, graph)
    return graph
