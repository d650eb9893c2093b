"""How often are a flood's peak, volume and duration extreme together? The record is simulated."""

import jax
import numpy as np

import jaxvine as jv
from jaxvine.margins import Gamma, GeneralizedExtremeValue

# Each year's largest flood: its peak in m3/s, its volume in millions of m3, and its days.
structure = jv.VineStructure.dvine([0, 1, 2])
copula = jv.VineCopula(structure, [[jv.Gumbel(2.5), jv.Gumbel(1.6)], [jv.Frank(-2.0)]])
margins = {
    "peak": GeneralizedExtremeValue(400.0, 120.0, 0.1),
    "volume": GeneralizedExtremeValue(150.0, 50.0, 0.05),
    "days": Gamma(6.0, 0.5),
}
river = jv.JointDistribution(copula, margins)
record = river.sample_table(jax.random.key(1), 120)

families = {"peak": "gev", "volume": "gev", "days": "gamma"}
model = jv.fit_joint(record, margins=families, families=["gumbel", "frank"]).model
print(model)

years = np.array([10, 100, 10_000])
levels = {
    name: margin.quantile(1 - 1 / years)
    for name, margin in zip(model.names, model.margins, strict=True)
}


def show(label, values):
    print(f"{label:44}" + "".join(f"{value:12,.0f}" for value in np.asarray(values)))


print()
show("Each variable's own return period, in years", years)
for name, values in levels.items():
    show(f"  level of {name}", values)

print("\nYears between floods in which")
events = {
    "any": "any of the three exceeds its level",
    "kendall": "the flood is rarer than those levels",
    "all": "all three exceed their levels",
}
for kind, label in events.items():
    show(f"  {label}", jv.risk.return_period(model, levels, kind).value)
both = jv.risk.return_period(model, levels, "all", variables=["peak", "volume"])
show("  peak and volume exceed their levels", both.value)

# Any other event is a box: here a high peak that passes quickly.
flash = {"lower": {"peak": levels["peak"][1]}, "upper": {"days": 10.0}}
value, error = model.probability(**flash, return_error=True)
print(f"\nA 100-year peak in a flood of 10 days at most: {value:.2e} a year (+- {error:.0e})")
print(f"The river that made the record has {river.probability(**flash):.2e}.")
print("The +- is the error of integration; that of estimating from 120 years is far larger.")
