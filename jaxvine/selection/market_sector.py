"""The constraints of the market-sector vines (Aas, 2016, section 5.2)."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from jaxvine.selection.families import Families

Variable = int | str


def market_sector(
    market: Variable,
    sectors: Mapping[Variable, Iterable[Variable]],
    *,
    kind: Literal["rvms", "cava"] = "rvms",
    families: Families = "classic",
    residuals: Families | None = "gaussian",
) -> dict[str, Any]:
    """Options of `select` or `search` for a vine that extends the capital asset pricing model.

    Each stock depends on the market and on its own sector's index, and the indices are
    independent given the market. With Gaussian pairs and no residuals, that is the factor model
    `S_k = a_k M + e_k`, `X_i = b_i M + c_i S_k + e_i` with independent errors. For both kinds,
    see Aas (2016, section 5.2).

    Args:
        market: The column of the market index, by name or number.
        sectors: For the column of each sector's index, the columns of its stocks.
        kind: `"rvms"` is the regular vine market sector model. Its first tree joins stocks to their
            sectors and sectors to the market, and its second joins stocks to the market. `"cava"`
            is the C-vine whose roots are the market and then each sector.
        families: The candidates in those trees.
        residuals: Those in all later trees, or `None` to end the vine there.

    Returns:
        A dict of options, as in `select(u, **market_sector(...))`.

    Examples:
        >>> market_sector("all", {"banks": ["A", "B"]}, residuals=None)["required"][:3]
        [('all', 'banks'), ('banks', 'A'), ('A', 'all', ['banks'])]
    """
    if kind not in ("rvms", "cava"):
        raise ValueError(f"kind must be 'rvms' or 'cava'; got {kind!r}.")
    if not isinstance(sectors, Mapping) or not sectors:
        raise ValueError(
            "sectors must be a dict from the column of each sector's index to the columns of its "
            f"stocks, such as {{'banks': ['A', 'B']}}; got {sectors!r}."
        )
    members = {
        index: list(own) if isinstance(own, Iterable) and not isinstance(own, str) else [own]
        for index, own in sectors.items()
    }
    indices, stocks = list(members), list(itertools.chain(*members.values()))
    columns = [market, *indices, *stocks]
    if repeated := [column for column in columns if columns.count(column) > 1]:
        raise ValueError(
            f"market and sectors name column {repeated[0]!r} twice; each column is the market, "
            "one sector's index, or a stock of one sector."
        )
    options: dict[str, object]
    if kind == "rvms":
        levels, required = 2, list[tuple[object, ...]]()
        for index, own in members.items():
            required.append((market, index))
            for stock in own:
                required += [(index, stock), (stock, market, [index])]
        between = [(a, b, [market]) for a, b in itertools.combinations(indices, 2)]
        options = {"required": required, "independent": between}
    else:
        levels = 1 + len(indices)
        strangers = [
            (index, other, [market, *indices[:place]])
            for place, index in enumerate(indices)
            for other in indices[place + 1 :] + stocks
            if other not in members[index]
        ]
        options = {"roots": [market, *indices], "independent": strangers}
    if residuals is None:
        return options | {"families": families, "truncation": levels}
    return options | {"families": {0: families, levels: residuals}}
