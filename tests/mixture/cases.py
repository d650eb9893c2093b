"""Mixtures of normal distributions, for which everything has a closed form."""

import numpy as np
from scipy import stats

import jaxvine as jv

WEIGHTS = np.array([0.5, 0.3, 0.2])
CORRELATIONS = [
    np.array([[1, a, b], [a, 1, c], [b, c, 1]])
    for a, b, c in [(0.8, 0.5, 0.6), (-0.7, 0.3, -0.5), (0.2, -0.75, 0.1)]
]
MEANS = np.array([[0.0, 0.0, 0.0], [2.0, -1.0, 3.0], [-3.0, 2.0, 1.0]])
SCALES = np.array([[1.0, 2.0, 0.5], [0.7, 1.0, 1.5], [1.2, 0.6, 1.0]])
NAMES = ["a", "b", "c"]

VINES = [
    jv.VineCopula.from_correlation(matrix, structure=jv.VineStructure.dvine(order))
    for matrix, order in zip(CORRELATIONS, [[0, 1, 2], [1, 0, 2], [2, 1, 0]], strict=True)
]
COPULAS = jv.Mixture(VINES, WEIGHTS)
JOINTS = jv.Mixture(
    [
        jv.JointDistribution(vine, list(map(jv.margins.Normal, mean, scale)), NAMES)
        for vine, mean, scale in zip(VINES, MEANS, SCALES, strict=True)
    ],
    WEIGHTS,
)


def normals(model, columns=(0, 1, 2)):
    """SciPy's components of some columns; those of `COPULAS` are on normal scores."""
    own = list(columns)
    moments = (0 * MEANS, 1 + 0 * SCALES) if model is COPULAS else (MEANS, SCALES)
    return [
        stats.multivariate_normal(mean[own], (matrix * np.outer(scale, scale))[np.ix_(own, own)])
        for matrix, mean, scale in zip(CORRELATIONS, *moments, strict=True)
    ]


def terms(model, z, columns=(0, 1, 2)):
    """Each component's weight times its density of some columns, on the last axis."""
    own = np.asarray(z)[..., list(columns)]
    return WEIGHTS * np.stack([normal.pdf(own) for normal in normals(model, columns)], -1)


def conditional_cdf(model, z, variable, given):
    """`P(Z[variable] <= z[variable] | Z[given] = z[given])`."""
    given, values = list(given), []
    for normal in normals(model):
        slopes = np.linalg.solve(normal.cov[np.ix_(given, given)], normal.cov[given, variable])
        mean = normal.mean[variable] + (z[..., given] - normal.mean[given]) @ slopes
        variance = normal.cov[variable, variable] - normal.cov[variable, given] @ slopes
        values.append(stats.norm.cdf(z[..., variable], mean, variance**0.5))
    weights = terms(model, z, given) if given else WEIGHTS
    return np.sum(weights * np.stack(values, -1), -1) / weights.sum(-1)


def on_scale(model, z):
    """Normal scores as the model takes them."""
    return stats.norm.cdf(z) if model is COPULAS else z


def scores(model, x):
    """The inverse of `on_scale`."""
    return stats.norm.ppf(x) if model is COPULAS else np.asarray(x)
