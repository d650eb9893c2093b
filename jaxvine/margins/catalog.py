"""The margins by the names that users and files know them by. A name never changes."""

from jaxvine.margins.base import FAMILIES

DERIVED = {name: cls for name, cls in FAMILIES.items() if "base" in cls.__dataclass_fields__}
"""These are made from another margin, so only files know them by name."""
MARGINS = {name: cls for name, cls in sorted(FAMILIES.items()) if name not in DERIVED}
