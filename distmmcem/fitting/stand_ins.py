"""Rows drawn from a model, which stand in for the rows that it was fitted to and that are no longer at hand."""

from dataclasses import replace

import numpy as np

from distmmcem.common.arrays import Flags, Floats, Integers
from distmmcem.common.sampling import sample_capacity
from distmmcem.engine.batches import Block
from distmmcem.engine.sample import Sample
from distmmcem.fitting.fit import Fit
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.marks import NO_LEVEL
from distmmcem.model.sampling import sample_levels, sample_rows
from distmmcem.model.terms.labels import Labels

_FOR_A_ROW, _FEWEST = 5, 5_000  # stand-ins. They give only the likelihood's curvature, so their noise hardly matters


def draw_stand_ins(fit: Fit, new_rows: Sample, n_rows: float) -> Block:
    """Their weights add up to `n_rows`. They are as a fit sees rows, in the user's coordinates."""
    parameters, encoding, family = fit.parameters, replace(fit.encoding, flagged=()), fit.family
    generator = generator_for(Purpose.STAND_INS, fit.seed, fit.n_updates)
    count = int(min(max(_FOR_A_ROW * n_rows, _FEWEST), sample_capacity(fit.n_columns)))
    evened = replace(parameters, proportions=np.sqrt(parameters.proportions))  # a rare component needs rows too
    values, labels = sample_rows(evened, count, generator, family.log_density(parameters).box)
    cells = encoding.decode(values, sample_levels(parameters, encoding, labels, generator) if encoding.levels else None)
    components = labels % family.n_all
    cells[_holes(fit, new_rows, components, generator)] = np.nan
    weights = n_rows * parameters.proportions[components] / np.bincount(components)[components]
    seen, marks = encoding.read(cells)
    return Block(seen, weights, 0, _known(fit, components, generator), marks)


def _holes(fit: Fit, new_rows: Sample, components: Integers, generator: np.random.Generator) -> Flags:
    """Those of new rows of the same component, with some added or filled until each column has as many as it had."""
    found = fit.settings.component.describe(fit.parameters, new_rows.cells, marks=new_rows.marks)
    odds = (found.posteriors + 1e-9) * new_rows.weigh(new_rows)[:, None]
    donors = np.empty(len(components), np.int64)
    for g, own in enumerate(odds.T):
        donors[components == g] = generator.choice(len(own), np.count_nonzero(components == g), p=own / own.sum())
    holes = np.zeros((len(donors), fit.n_columns), bool)
    holes[:, fit.encoding.numeric] = np.isnan(new_rows.cells)[donors]
    if (codes := new_rows.marks.codes) is not None:
        holes[:, list(fit.encoding.levels)] = codes[donors] == NO_LEVEL
    now: Floats = np.average(holes, 0, fit.parameters.proportions[components] / np.bincount(components)[components])
    before = now if fit.missing_shares is None else fit.missing_shares
    stays, comes = before / np.maximum(now, 1e-9), (before - now) / np.maximum(1 - now, 1e-9)
    return np.asarray(generator.random(holes.shape, np.float32) < np.where(holes, stays, comes))


def _known(fit: Fit, components: Integers, generator: np.random.Generator) -> Integers | None:
    """As many of each component have their label as had one in the fit."""
    if (labels := fit.family.find(Labels)) is None:
        return None
    counts = np.pad(labels.counts, (0, fit.family.n_all - len(labels.counts)))
    shares = counts / np.maximum(fit.score.n_rows * fit.parameters.proportions, 1e-300)
    return np.where(generator.random(len(components)) < shares[components], components, -1)
