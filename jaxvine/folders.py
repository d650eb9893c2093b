"""Where jaxvine keeps what it can compute again. The command line needs this before JAX loads."""

from pathlib import Path

import platformdirs


def user_cache_folder() -> Path | None:
    """The user's own, or `None` for a user without a home, as in many containers."""
    try:
        folder = platformdirs.user_cache_path("jaxvine", appauthor=False)
    except RuntimeError:
        return None
    return folder if folder.is_absolute() else None
