"""Writing draws as CSV, to a file or to standard output."""

import sys
from collections.abc import Iterable
from contextlib import nullcontext

from jaxvine.files.atomic import replacing


def write(path: str | None, header: str, blocks: Iterable[str]) -> None:
    """Write UTF-8. The header waits for the first block, so that an early error prints nothing."""
    with nullcontext(sys.stdout.buffer) if path is None else replacing(path) as stream:
        for block in blocks:
            rest = memoryview((header + block).encode(errors="backslashreplace"))
            while rest:  # under `python -u`, one call may write only a part
                rest = rest[stream.write(rest) :]
            header = ""
        stream.flush()
