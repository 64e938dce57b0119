"""How a table's columns are read for a fit: the limits that were given, and the scales that a sample chooses.

Groups make a column skewed too, so a scale is judged within the components of a mixture. Given the posteriors each
column takes the scale on which its components are likeliest, and the mixture is fitted again. That climb starts once
from linear scales and once from those that suit one Gaussian, and BIC decides.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmmcem.columns.scale_choice import LOG, ScaleChoice
from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.common.validation import MOST_PLAIN_COLUMNS
from distmmcem.engine.first_pass import FirstPass, Wanted, run_first_pass
from distmmcem.engine.rows import Rows
from distmmcem.fitting.checks import find_floor, require_in_domain, require_values
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.encoding import Encoding, place_of
from distmmcem.model.marks import Marks
from distmmcem.model.scales import LEAST_LEVELS, Scale, Scales
from distmmcem.model.terms.base import Term
from distmmcem.model.terms.categorical import Categorical
from distmmcem.model.terms.censored import Censored
from distmmcem.model.terms.labels import Labels
from distmmcem.model.terms.scaled import Scaled
from distmmcem.search.budget import Budget, least_work
from distmmcem.search.directions import MOST_PAIRED
from distmmcem.search.ladder import Ladder
from distmmcem.search.maxima import Search
from distmmcem.search.race import TRIAL
from distmmcem.search.starts import NO_SEED

_MOST_ROWS = 2_000
_CANDIDATES, _ROUNDS, _PATIENCE = 4, 3, 2


def with_encoding(rows: Rows, settings: Settings, sizes: Sequence[int]) -> Rows:
    """For mixtures of these sizes, with terms that have not seen the data. The result does not depend on the seed."""
    if rows.model_encoding is not None:
        return rows
    encoding, censored, scaled = rows.encoding, settings.family.find(Censored), settings.family.find(Scaled)
    if censored is not None:
        encoding = censored.for_columns(encoding).encoded(encoding)
    rows = rows._replace(model_encoding=encoding)
    if scaled is None:
        return rows
    if isinstance(scaled.given, str):
        kinds = dict.fromkeys(range(len(encoding.numeric)), "auto")
    else:
        kinds = {
            place_of("scales", name, encoding.labels, encoding.numeric): each for name, each in scaled.given.items()
        }
    chosen = dict.fromkeys(kinds, LOG)
    if set(kinds.values()) - {"log"}:
        current_progress().stage("Choosing the scales")
        with one_blas_thread(), rows.blocks(models_holes=False) as blocks:
            found = run_first_pass(blocks, rows.table.shape[1] - len(encoding.constants), 0, Wanted(max(sizes) + 1))
            require_values(found, encoding.numeric_labels)
            positive = [kinds.get(j) in ("log", "power") for j in range(len(encoding.numeric))]
            require_in_domain(found, encoding, Scales.of([LOG if each else Scale() for each in positive]))
            chosen = _Scaling(found, encoding, kinds, settings).best(sizes)
        rows = rows._replace(n_passes=1)
    scales = Scales.of([chosen.get(j, Scale()) for j in range(len(encoding.numeric))])
    return rows._replace(model_encoding=replace(encoding, scales=scales if scales.bent.any() else None))


class _Trial(NamedTuple):
    scales: tuple[Scale, ...]
    search: Search
    run: Run
    rank: tuple[int, float]  # the lower the better


class _Scaling:
    """The mixture leaves out the columns of few values, on which it would collapse."""

    def __init__(self, found: FirstPass, encoding: Encoding, kinds: dict[int, str], settings: Settings) -> None:
        sample = found.sample.trimmed(_MOST_ROWS)
        sample = sample.only(np.sort(np.argsort(sample.ranks)[:_MOST_ROWS]))  # many classes bring more
        weights = sample.weigh(sample)
        weights *= weights.sum() / (weights @ weights)
        exact = sample.uncensored().cells
        counts = [len(np.unique(column[~np.isnan(column)])) for column in exact.T]
        self._columns = used = [j for j, count in enumerate(counts) if count >= LEAST_LEVELS]
        self._rough = {j: ScaleChoice.plain(kind, found.lowest[j], found.highest[j]) for j, kind in kinds.items()}
        sides = None if sample.marks.sides is None else sample.marks.sides[:, used]
        generator = np.random.default_rng(0)
        self._choices: list[ScaleChoice] = [
            ScaleChoice(
                kinds.get(j, "linear"),
                sample.cells[:, j],
                np.zeros(len(weights), np.int8) if sides is None else sides[:, k],
                weights,
                (found.lowest[j], found.highest[j]),
                generator,
            )
            for k, j in enumerate(used)
        ]
        # A table on factors may be too wide for this mixture. Some of its columns then find the groups for all.
        every = -(-len(used) // (MOST_PAIRED if settings.family.factors else MOST_PLAIN_COLUMNS)) or 1
        self._all_choices, self._choices = self._choices, self._choices[::every]
        cutoffs, marks = np.full_like(sample.cutoffs, np.inf), Marks(sample.marks.codes, sides)
        self._found = replace(found, sample=replace(sample, weights=weights, cutoffs=cutoffs, marks=marks))
        self._found = replace(self._found, n_rows=len(weights), lightest=float(weights.min()))
        self._terms: list[Term] = [Categorical(None, encoding.levels)] * bool(encoding.levels)
        self._terms += [Labels(tuple(found.labelled[: found.n_classes].tolist()))] * bool(found.n_classes)
        self._settings = replace(
            settings, init="auto", n_init="auto", weights_init=None, means_init=None, covariances_init=None
        )

    def best(self, sizes: Sequence[int]) -> dict[int, Scale]:
        if not self._choices:
            return self._rough
        found, trials = self._found, list[_Trial]()
        plain = tuple(choice.start for choice in self._choices)
        overall = tuple(choice.best(np.ones((found.n_rows, 1))) for choice in self._choices)
        most = max(min(len(found.distinct), found.n_rows // 10), found.n_classes, 1)
        for size in sorted({min(max(size, found.n_classes), most) for size in sizes}):
            climbs = [self._climbed(self._trial(start, size)) for start in dict.fromkeys([plain, overall])]
            trials.append(min(climbs, key=lambda trial: trial.rank))
            if min(range(len(trials)), key=lambda k: trials[k].rank) < len(trials) - _PATIENCE:
                break
        scales, search, run, _ = min(trials, key=lambda trial: trial.rank)
        if len(scales) < len(self._columns):
            posteriors = search.rows.describe(run).posteriors
            scales = tuple(choice.best(posteriors) for choice in self._all_choices)
        return self._rough | dict(zip(self._columns, scales, strict=True))

    def _climbed(self, trial: _Trial) -> _Trial:
        for _ in range(_ROUNDS):
            posteriors = trial.search.rows.describe(trial.run).posteriors
            scales = tuple(choice.best(posteriors) for choice in self._choices)
            if (
                scales == trial.scales
                or (after := self._trial(scales, posteriors.shape[1], posteriors)).rank >= trial.rank
            ):
                break
            trial = after
        return trial

    def _trial(self, chosen: tuple[Scale, ...], size: int, posteriors: Floats | None = None) -> _Trial:
        scales, sample = Scales.of(chosen), self._found.sample
        cells = np.column_stack([choice.values for choice in self._choices])
        marks = replace(sample.marks, log_slopes=scales.log_jacobian(np.where(sample.marks.censored, np.nan, cells)))
        lowest, highest = scales.forward(np.array([choice.ends for choice in self._choices]).T)
        sample = replace(sample, cells=scales.forward(cells), marks=marks)
        found = replace(self._found, sample=sample, lowest=lowest, highest=highest)
        n_rows, n_columns = cells.shape
        settings = self._settings.for_model("VVV" if n_rows >= 5 * size * n_columns else "VVI", size, *self._terms)
        search = Search(Ladder(settings, found, find_floor(found)))
        if posteriors is None:
            run = search.best(settings, NO_SEED, Budget(least_work(settings)), most=_CANDIDATES).runs[0]
        else:
            start = search.starts.from_partition(posteriors.argmax(axis=1), settings)
            run = search.race([], [start], settings, TRIAL, Budget())[0]
        cost = sum(choice.cost(scale) for choice, scale in zip(self._choices, chosen, strict=True))
        cost += settings.family.n_parameters(n_columns) * math.log(n_rows) / 2
        return _Trial(chosen, search, run, (search.rows.flaw(run), round(cost - run.score.log_likelihood, 3)))
