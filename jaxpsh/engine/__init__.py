"""The host's side of a fit: it prepares arrays, drives the programs of `core`, and reads them.

Its callers have entered `jax.enable_x64`.
"""
