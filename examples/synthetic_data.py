"""Learn a table of measurements and labels, and draw a synthetic one that behaves like it.

The penguins are those of Gorman, Williams and Fraser (2014). Synthetic rows are not private:
a margin can reveal extreme values.
"""

import jax
import numpy as np

import jaxvine as jv

real = jv.datasets.penguins()[["species", "sex", "bill_length_mm", "bill_depth_mm", "body_mass_g"]]
result = jv.fit_joint(real)
print(*result.notes, sep="\n")
synthetic = result.model.sample_table(jax.random.key(0), 5000)
print(synthetic[:5])


def bill_correlation(x):
    return np.corrcoef(x["bill_length_mm"], x["bill_depth_mm"])[0, 1]


statistics = {
    "share of Gentoo": lambda x: np.mean(x["species"] == "Gentoo"),
    "mass of males, kg": lambda x: np.mean(x["body_mass_g"][x["sex"] == "male"]) / 1000,
    "bill length and depth": bill_correlation,
    "the same among Gentoo": lambda x: bill_correlation(x[x["species"] == "Gentoo"]),
}
print(f"\n{'':26}{'real':>10}{'synthetic':>10}")
for label, statistic in statistics.items():
    print(f"{label:26}{statistic(real):10.2f}{statistic(synthetic):10.2f}")
