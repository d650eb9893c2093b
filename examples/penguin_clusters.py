"""Find the species of penguins from their measurements alone.

The penguins are those of Gorman, Williams and Fraser (2014). Each cluster gets normal margins and
a vine of its own.
"""

import jax
import numpy as np

import jaxvine as jv

penguins = jv.datasets.penguins()
measurements = penguins[["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]]

result = jv.select_mixture(
    jax.random.key(0), measurements, range(1, 5), margins="normal", families="gaussian", starts=2
)
print(*result.notes, sep="\n")

memberships = np.asarray(result.model.membership(measurements))
clusters, species = memberships.argmax(1), np.asarray(penguins["species"])
print(f"\n{'cluster':10}" + "".join(f"{k:6}" for k in range(memberships.shape[1])))
for name in np.unique(species):
    counts = np.bincount(clusters[species == name], minlength=memberships.shape[1])
    print(f"{name:10}" + "".join(f"{count:6}" for count in counts))
print(f"\n{np.sum(memberships.max(1) < 0.9)} birds belong to no cluster with probability 0.9.")

bird = {"bill_length_mm": 45.0, "bill_depth_mm": 15.0}
masses = result.model.sample_table(jax.random.key(1), 2000, bird)["body_mass_g"]
lower, upper = np.quantile(masses, [0.05, 0.95])
print(f"With a bill of 45 by 15 mm, nine birds in ten weigh {lower:.0f} to {upper:.0f} g.")
