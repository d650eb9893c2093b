"""From an elementwise `jax.numpy` formula to one vector loop. Nothing here knows of copulas.

`kernel` traces a formula, `flatten` makes the jaxpr a `graph`, `emit` writes that for LLVM and
`native` compiles it. The `machine` runs tapes of such loops, for NumPy or, by way of `primitive`
and `ffi`, inside XLA's programs. `calls` and `sums` are the ways in, and `fallback` the way round.
"""
