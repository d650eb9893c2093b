"""Run by test_sharding.py: alone with four CPU devices, or as one of two processes."""

import os
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxvine as jv
from jaxvine.kernels import programs
from tests.core.cases import case


def check_bad_rows(vine, sharding, u, weights):
    """Only the second process has them. Without an error of its own, the first would wait."""

    def spread(x, wrong):
        return jax.make_array_from_process_local_data(sharding, wrong if jax.process_index() else x)

    for wrong, message in (
        (np.where(u > 0.9, np.nan, u), "missing values"),
        (2 * u, r"must lie in \[0, 1\]"),
        (u[:, [0, 0, 2]], "perfectly dependent"),
    ):
        with pytest.raises(ValueError, match=message if jax.process_index() else "process 1"):
            jv.fit(vine, spread(u, wrong))
    with pytest.raises(ValueError, match=r"not negative|process 1"):
        jv.fit(vine, spread(u, u), weights=spread(weights, -weights))
    with pytest.raises(ValueError, match=r"must lie in|process 1"):
        vine.hessian(spread(u, 2 * u))


def check_placement(vine, u):
    """Work goes where committed parameters are, or else to the default device."""
    device, key = jax.devices()[2], jax.random.key(0)
    for name in ("pair", "vine", "margin", "joint", "conditional", "time_varying", "own"):
        model, arguments = case(name).model, case(name).arguments

        def results(model, arguments=arguments):
            return model.log_prob(*arguments), model.simulate(
                key, len(arguments[0]), *arguments[1:]
            )

        expected, found = results(model), results(jax.device_put(model, device))
        with jax.default_device(device):
            found += results(model)
        for result, wanted in zip(found, expected * 2, strict=True):
            assert result.devices() == {device}, name
            assert_allclose(result, wanted, rtol=1e-9, atol=1e-9)
    placed = jax.device_put(vine, device)
    assert jv.ml.maximize(placed, u).loglik.devices() == {device}
    assert placed.with_parameters(placed.parameters).truncate(1).log_prob(u).devices() == {device}

    seen, launch = set(), programs.launch

    def recorded(*arguments):
        result = launch(*arguments)
        seen.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
        return result

    with (
        mock.patch.object(programs, "launch", recorded),
        mock.patch.dict(os.environ, JAXVINE_KERNELS="xla"),
    ):
        jv.fit(placed, u)
        with jax.default_device(device):
            jv.select(u, families=["frank", "gaussian"])
    assert seen == {device}


def check_shard_map():
    """The usual recipe for data-parallel gradients."""
    mesh = jax.make_mesh((4,), ("rows",))
    for name in ("pair", "vine", "joint", "conditional", "non_simplified", "own", "own_blend"):
        model, arguments = case(name).model, case(name).arguments
        rows = jax.device_put(arguments, NamedSharding(mesh, PartitionSpec("rows")))

        def total(model, rows):
            return jax.lax.psum(model.log_prob(*rows).sum(), "rows")

        specs = {"in_specs": (PartitionSpec(), PartitionSpec("rows")), "out_specs": PartitionSpec()}
        found = jax.jit(jax.grad(jax.shard_map(total, mesh=mesh, **specs)))(model, rows)
        expected = jax.grad(lambda m, x: m.log_prob(*x).sum())(model, arguments)
        assert_allclose(found.parameters, expected.parameters, rtol=1e-8, atol=1e-8)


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
        check_placement(vine, u)
        check_shard_map()
    if sys.argv[1:]:
        with pytest.raises(ValueError, match="u is spread over processes"):
            jv.select(rows)
        check_bad_rows(vine, sharding, u[own], weights[own])
    print("agreed")


if __name__ == "__main__":
    main()
