"""Three clusters of the penguins' measurements, beside scikit-learn's mixture of normals.

python -m benchmarks.clusters
"""

import time

import jax
import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.mixture import GaussianMixture

import jaxvine as jv
from benchmarks.harness import print_header, print_row, show


def main():
    penguins = jv.datasets.penguins()
    x = penguins[["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]]

    def vines(**options):
        result = jv.select_mixture(jax.random.key(0), x, components=3, **options)
        return result.bic, np.argmax(result.model.membership(x), 1)

    def normals():
        fitted = GaussianMixture(3, n_init=10, tol=1e-8, random_state=0).fit(np.asarray(x))
        return fitted.bic(np.asarray(x)), fitted.predict(np.asarray(x))

    methods = {
        "Normal margins; Gaussian and Frank pairs": lambda: vines(
            margins="normal", families=["gaussian", "frank"]
        ),
        "Parametric margins; classic families": lambda: vines(margins="parametric"),
        "scikit-learn's `GaussianMixture`": normals,
    }
    print_header("Clusters", "BIC", "Birds with their species", "Adjusted Rand index", "First call")
    for label, method in methods.items():
        start = time.perf_counter()
        (bic, clusters), species = method(), penguins["species"]
        duration, right = time.perf_counter() - start, contingency_matrix(species, clusters).max(0)
        index = adjusted_rand_score(species, clusters)
        print_row(label, f"{bic:.1f}", f"{right.sum()} of {len(x)}", f"{index:.3f}", show(duration))


if __name__ == "__main__":
    main()
