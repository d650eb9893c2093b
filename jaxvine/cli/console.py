"""What the command line prints. Results go to standard output and all else to standard error."""

import sys


def print_result(text: str) -> None:
    """Print a result. Names come from files, so their control characters are made visible."""
    print("\n".join(map(_printable, text.split("\n"))), flush=True)


def tell(kind: str, message: object) -> None:
    """Print a note, a warning or an error, on one line."""
    line = " ".join(part.strip() for part in str(message).splitlines())
    print(f"jaxvine: {kind}: {_printable(line)}", file=sys.stderr, flush=True)


def _printable(line: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
