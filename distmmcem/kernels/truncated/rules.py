"""Fixed points in place of random ones, so that the likelihood is smooth in the parameters and needs no seed."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.compiled import frozen

FOR_LIKELIHOOD = (1, 16, 10, 6, 4)
FOR_MEANS = (1, 32, 16, 8, 5)
"""Gauss-Hermite points along each of 0, 1, 2... dimensions. More dimensions get as many Sobol points as the last."""


class Rule(NamedTuple):
    """N points that stand for a standard normal distribution in so many dimensions."""

    nodes: Floats  # (N, dimensions)
    log_lower: Floats  # the same shape: log P(Z < node)
    upper: Floats  # P(Z > node)
    log_weights: Floats  # (N,)
    shared: Integers  # (N,): the first dimensions, in which a point is as the one before it


@cache
def rule_for(n_dimensions: int, sizes: tuple[int, ...], apart: bool = False) -> Rule:
    """Dimensions that are integrated `apart`, each by itself, share the points of one."""
    if apart and n_dimensions > 1:
        single = rule_for(1, sizes)
        nodes, log_weights = single.nodes.repeat(n_dimensions, axis=1), single.log_weights
    elif n_dimensions < len(sizes):
        line, shares = np.polynomial.hermite_e.hermegauss(sizes[n_dimensions])
        picks = np.array(list(product(range(len(line)), repeat=n_dimensions)), np.int64)
        nodes, log_weights = line[picks], np.log(shares / shares.sum())[picks].sum(axis=1)
    else:
        nodes = _sobol_normals(n_dimensions, (sizes[-1] ** (len(sizes) - 1) - 1).bit_length())
        log_weights = np.full(len(nodes), -np.log(len(nodes)))
    shared = np.append(0, (nodes[1:] == nodes[:-1]).cumprod(axis=1).sum(axis=1))
    return Rule._make(map(frozen, [nodes, special.log_ndtr(nodes), special.ndtr(-nodes), log_weights, shared]))


def _sobol_normals(n_dimensions: int, n_bits: int) -> Floats:
    """With a digital shift, which takes the first point out of the corner, and with variance 1."""
    from scipy.stats import qmc  # slow to load

    cells = (qmc.Sobol(n_dimensions, scramble=False).random_base2(n_bits) * 2**n_bits).astype(np.int64)
    shifts = (np.sqrt(np.arange(n_dimensions) + 0.5) % 1 * 2**n_bits).astype(np.int64)
    nodes: Floats = special.ndtri(((cells ^ shifts) + 0.5) / 2**n_bits)
    return np.asarray(nodes / nodes.std(axis=0))
