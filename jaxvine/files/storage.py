"""Saving and loading models."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxvine import __version__
from jaxvine.files.atomic import FilePath, replacing
from jaxvine.files.documents import DocumentError, JsonNode, format_json, parse
from jaxvine.files.exchange import refusing, with_numpy_leaves
from jaxvine.files.records import Records
from jaxvine.kernels.placement import placed

_VERSION = 1


@placed
def save(model: object, path: FilePath) -> None:
    """Write a model to a JSON file that this release and every later one can `load`.

    Every digit is kept. An existing file is replaced only once the new one is complete.

    Args:
        model: Any model, a `VineStructure`, a quantile regression, or a posterior, whose file also
            holds its data.
        path: The file.

    Examples:
        >>> import tempfile
        >>> from jaxvine import Clayton
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(Clayton(2.0, rotation=90), f"{folder}/pair.json")
        ...     load(f"{folder}/pair.json")
        Clayton(theta=2, rotation=90)
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file name, as in save(model, path); got {type(path).__name__}."
        )
    records = Records()
    record = records.write(with_numpy_leaves(model))
    document = {
        "format": "jaxvine",
        "version": _VERSION,
        "written_by": __version__,
        "model": record,
    }
    text = format_json(document) + "\n"
    # An optimiser can push parameters out of their domains, and a user's constructor can
    # change its arguments; either would give a file that fails when the model is gone.
    with refusing("Cannot save this model, as it could not be loaded", DocumentError):
        restored = records.write(with_numpy_leaves(_read(parse(text), records)))
    if restored != record:
        raise ValueError(
            "Cannot save this model, as it would load with other values: the constructor of "
            "each class must take its fields by name and keep them as they are."
        )
    with replacing(path) as stream:
        stream.write(text.encode())


@placed
def load(path: FilePath, *, classes: Sequence[type] = ()) -> Any:
    """Read a model that `save` wrote. Nothing in the file is executed or imported.

    Args:
        path: The file.
        classes: Your own families, margins and models that the model uses. They are found without
            this if they are already defined, in the same module as when it was saved.

    Returns:
        What was saved, with every digit.

    Raises:
        ValueError: If the file is damaged, or in the format of a newer release.
    """
    if not isinstance(classes, Sequence) or not all(isinstance(cls, type) for cls in classes):
        raise TypeError(f"classes must be a list of classes; got {classes!r}.")
    with refusing(f"Cannot load {os.fspath(path)}", DocumentError):
        return _read(parse(Path(path).read_bytes()), Records(classes))


def _read(root: JsonNode, records: Records) -> object:
    if not isinstance(root.value, dict) or root.get("format").value != "jaxvine":
        peer = isinstance(root.value, dict) and root.value.keys() & {"pair copulas", "fam"}
        advice = " It is pyvinecopulib's: open it with jaxvine.from_pyvinecopulib." if peer else ""
        raise DocumentError(f"it is not a jaxvine model file.{advice}")
    version = root["version"].expect(int)
    if version > _VERSION:
        raise DocumentError(
            f"it has format version {version}, from a newer release; jaxvine {__version__} reads "
            f"up to version {_VERSION}. Upgrade jaxvine."
        )
    if version < 1:
        raise root["version"].fault(f"must be at least 1; found {version}")
    return records.read(root["model"])
