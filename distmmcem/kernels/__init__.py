"""Compiled work on one block of rows. Nothing here knows about Dask.

`packing` sorts a block into tiles. `estep` and `outputs` walk the tiles; both get each tile's conditional
distributions from `conditioning`, which takes one of three paths: `shared`, `mixed` or diagonal. `simd`
has the vector arithmetic that they are written in.
"""
