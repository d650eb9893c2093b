"""What gaps add to the variance of an estimate: the missing information of Louis's identity.

Let `M` be the variance of the estimating equations on complete rows, and `C` the part of it that
lies between the draws of the same rows. The observed values carry `M - C`, so the meat of the
sandwich grows from `M` to `M (M - C)^-1 M`. That is exact for maximum likelihood, and close for
an estimator that is nearly efficient on complete rows. On standard errors from such draws, see
von Hippel and Bartlett (preprint).
"""

import numpy as np

_MOST_MISSING = 0.999
"""Beyond this share of the information, the draws cannot tell how little is left."""


def allowing_for_gaps(terms: np.ndarray, incomplete: int, draws: int) -> np.ndarray:
    """The meat, with the Monte Carlo error of a mean over the draws.

    The weighted `terms`, `(equations, rows)`, end with `draws` fillings of the `incomplete` rows.
    """
    complete, filled = np.split(terms, [terms.shape[1] - incomplete * draws], 1)
    total = complete @ complete.T + draws * filled @ filled.T
    by_draw = filled.reshape(len(terms), draws, incomplete)
    spread = (by_draw - by_draw.mean(1, keepdims=True)).reshape(filled.shape)
    between = spread @ spread.T * (draws**2 / (draws - 1))
    if not np.isfinite(total).all():
        return np.full(total.shape, np.nan)
    # In coordinates where M is the identity, the eigenvalues of C are shares that are missing.
    unit = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))[:, None]
    sizes, axes = np.linalg.eigh(total / unit / unit.T)
    sizes, axes = sizes[kept := sizes > 1e-10], axes[:, kept]
    whiten = axes / np.sqrt(sizes) / unit
    shares, directions = np.linalg.eigh(whiten.T @ between @ whiten)
    shares, root = shares.clip(0, _MOST_MISSING), unit * axes * np.sqrt(sizes) @ directions
    # A share s inflates the meat by 1 / (1 - s), and the finite number of draws by 1 + s / draws.
    return root * ((1 + shares / draws) / (1 - shares)) @ root.T
