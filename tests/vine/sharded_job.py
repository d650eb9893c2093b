"""Run by test_sharding.py: alone with four CPU devices, or as one of two processes."""

import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxvine as jv


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        jax.config.update("jax_enable_compilation_cache", False)
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

    pairs = [[jv.Frank(4.0), jv.Frank(-3.0)], [jv.Frank(2.0)]]
    vine, key = jv.VineCopula(jv.VineStructure.dvine([1, 0, 2]), pairs), jax.random.key(0)
    gradient = jax.jit(jax.value_and_grad(lambda vine, u: vine.log_prob(u).sum()))
    u = np.asarray(vine.sample(key, (400,)))
    weights = np.arange(400) % 3.0
    single, density = jv.fit(vine, u, weights=weights), np.asarray(vine.log_prob(u))

    for axis_type in (AxisType.Explicit,) if sys.argv[1:] else (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("rows",), (axis_type,))
        sharding = NamedSharding(mesh, PartitionSpec("rows"))
        own = np.array_split(np.arange(400), jax.process_count())[jax.process_index()]
        rows, row_weights = (
            jax.make_array_from_process_local_data(sharding, x[own]) for x in (u, weights)
        )

        draws = vine.sample(key, (400,), sharding=sharding)
        for result, expected in ((vine.log_prob(rows), density), (draws, u)):
            for shard in result.addressable_shards:
                assert len(shard.data) == 100
                assert_allclose(shard.data, expected[shard.index], atol=1e-12)
        value, slopes = gradient(vine, rows)
        assert_allclose(value, density.sum())
        assert_allclose(slopes.parameters, vine.scores(u).sum(0))

        result = jv.fit(vine, rows, weights=row_weights)
        assert result.converged and result.n_obs == single.n_obs
        assert_allclose(result.loglik, single.loglik, rtol=1e-12)
        assert_allclose(result.model.parameters, single.model.parameters, rtol=1e-5)
        assert_allclose(result.std_errors(), single.std_errors(), rtol=1e-5)
    if not sys.argv[1:]:
        steps = jv.margins.Ordinal([0, 1, 2], [0.2, 0.5, 0.3])
        mixed = jv.JointDistribution(vine, [steps, jv.margins.Normal(0, 1), steps])
        assert_allclose(
            mixed.sample(key, 400, sharding=sharding), mixed.sample(key, 400), atol=1e-9
        )
    if sys.argv[1:]:
        with pytest.raises(ValueError, match="u is spread over processes"):
            jv.select(rows)
    print("agreed")


if __name__ == "__main__":
    main()
