"""From an elementwise `jax.numpy` formula to one vector loop. Nothing here knows of copulas.

`kernel` traces a formula, `flatten` makes the jaxpr a `graph`, `emit` writes that for LLVM and
`native` compiles it; `loops` and `cache` keep the results. The `machine` runs tapes of loops, for
NumPy or, by way of `primitive` and `ffi`, inside XLA's programs. `calls` and `sums` are the ways
in, and `fallback` is the way round.
"""
