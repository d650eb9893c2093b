"""Estimate from a table with gaps, and fill them.

The penguins are those of Gorman, Williams and Fraser (2014). Here the birds with long flippers
often escape the scales, so those that are weighed are too light.
"""

import jax
import numpy as np

import jaxvine as jv

whole = jv.datasets.penguins()[["bill_length_mm", "flipper_length_mm", "body_mass_g"]]
x = np.array(whole)
is_lost = np.random.default_rng(0).random(len(x)) < np.where(x[:, 1] > 205, 0.7, 0.1)
x[is_lost, 2] = np.nan
table = jv.Table(x, whole.columns)
print(f"{is_lost.sum()} of {len(x)} masses are missing.")

print(f"\n{'':10}{'rows':>6}{'mean mass, g':>14}")
print(f"{'truth':10}{len(x):6}{whole['body_mass_g'].mean():14.0f}")
for missing in "drop", "pairwise", "impute":
    result = jv.fit_joint(table, discrete=[], missing=missing)
    mean = result.model.margins[2].quantile(np.arange(0.5, 1000) / 1000).mean()
    print(f"{missing:10}{result.n_obs:6}{mean:14.0f}")

draws = result.model.impute(jax.random.key(0), table, 200)[:, is_lost, 2]
truth, (lower, upper) = whole["body_mass_g"][is_lost], np.quantile(draws, [0.05, 0.95], 0)
error = np.sqrt(np.mean((draws.mean(0) - truth) ** 2))
print(f"\nThe imputed masses are off by {error:.0f} g; the masses vary by {truth.std():.0f} g.")
print(f"Their 90% intervals hold {np.mean((lower <= truth) & (truth <= upper)):.0%} of the truth.")
