"""How sure is the structure of a vine? Four measurements of the Gentoo penguins."""

import jax
import numpy as np

import jaxvine as jv

penguins = jv.datasets.penguins()  # source: Gorman, Williams and Fraser (2014)
columns = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
values = np.asarray(penguins[columns], float)
is_gentoo = np.asarray(penguins["species"]) == "Gentoo"
u = jv.pseudo_observations(jv.Table(values[is_gentoo & ~np.isnan(values).any(1)], columns))
key = jax.random.key(0)

greedy, best = jv.select(u), jv.search(key, u)
print(f"AIC: {greedy.aic:.1f} for Dissmann's vine, {best.aic:.1f} for the best of all 24\n")
print(jv.bayes.sample_structures(key, u).summary(), end="\n\n")
print(jv.diagnostics.simplifying_test(best))
