"""Updates against one fit, and the level and power of `drift`.

python benchmarks/growth.py [updates] [level] [power]
"""

import numpy as np
import pandas as pd
from common import run_parts, seconds

import distmmcem as dm
from distmmcem.model.parameters import Parameters
from distmmcem.model.sampling import sample_rows
from distmmcem.model.simulation import random_mixture


def draw(truth: Parameters, n_rows: int, missing: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng([seed, 29])
    rows, labels = sample_rows(truth, n_rows, generator)
    return np.where(generator.random(rows.shape) < missing, np.nan, rows), labels


def _from(truth: Parameters, **options: object) -> dm.GaussianMixture:
    return dm.GaussianMixture.from_parameters(truth.weights, truth.means, truth.covariances).set_params(**options)


def updates() -> None:
    print("\nTen batches of 20,000 rows: log-likelihood below the maximum for all, in three tables")
    for n_columns, size, separation, missing in (
        (10, 5, 2.0, 0.2),
        (6, 4, 1.2, 0.5),
        (6, 4, 0.7, 0.5),
        (10, 5, 0.6, 0.5),
    ):
        gaps, sure, taken = [], [], 0.0
        for seed in (21, 22, 23):
            truth = random_mixture(size, n_columns, separation, seed)
            rows = draw(truth, 200_000, missing, seed)[0]
            whole, models = _from(truth, method="exact").fit(rows), []
            for model in dm.GaussianMixture(size, random_state=seed), _from(truth, random_state=seed):
                models.append(model.fit(rows[:20_000]))
                taken += seconds(lambda: [model.partial_fit(each) for each in np.split(rows[20_000:], 9)])  # noqa: B023
            gaps.append([round(whole.log_likelihood_ - float(each.score_samples(rows).sum()), 1) for each in models])
            sure.append(whole.predict_proba(rows).max(axis=1).mean())
        default, right = zip(*gaps, strict=True)
        print(
            f"  {n_columns} columns, G={size}, {missing:.0%} missing, {np.mean(sure):.0%} sure: {default} by default, "
            f"{right} if the first fit starts at the truth, {taken / 54:.2f} s for a batch",
            flush=True,
        )


def _fitted(seed: int) -> tuple[Parameters, dm.GaussianMixture]:
    truth = random_mixture(4, 8, 1.5, seed)
    return truth, _from(truth, random_state=seed).fit(draw(truth, 20_000, 0.2, seed)[0])


def level() -> None:
    print("\nShare of p-values below 5% (and 0.1%), in 100 pairs of 20,000 x 8 rows, G=4, fitted with 20% missing")
    found: dict[str, list[pd.DataFrame]] = {"20% missing": [], "50% missing": [], "by another column": []}
    for seed in range(100):
        truth, model = _fitted(seed)
        usual, holed = (draw(truth, 20_000, missing, 1000 + seed)[0] for missing in (0.2, 0.5))
        lost = (usual[:, :1] > np.nanmedian(usual[:, 0])) & np.isnan(holed) & (np.arange(8) > 0)
        for own, rows in zip(found.values(), (usual, holed, np.where(lost, np.nan, usual)), strict=True):
            own.append(model.drift(rows))
    for name, tables in found.items():
        rates = pd.concat(tables).groupby("what", sort=True)["p_value"]
        print(f"  {name:<18}", *(f"{what} {(p < 0.05).mean():.1%} ({(p < 0.001).mean():.2%})" for what, p in rates))


def power() -> None:
    found = []
    for seed in range(100):
        truth, model = _fitted(seed)
        rows, labels = draw(truth, 20_000, 0.2, 1000 + seed)
        rows[labels == 1, 2] += 0.15 * np.sqrt(truth.covariances[1, 2, 2])
        changes = model.drift(rows)
        (place,) = changes.query("what == 'mean' and cluster == 1 and column == 2").index
        found.append((place == 0, changes["p_value"][place] < 0.01 / len(changes), changes["size"][place]))
    first, clear, size = np.mean(found, axis=0)
    print(f"\nA shift of 0.15 comes first in {first:.0%} of 100 tables, is clear in {clear:.0%}; mean size {size:.3f}")
    rows = draw(truth, 1_000_000, 0.2, 0)[0]
    print(f"A million rows take {seconds(lambda: model.drift(rows)):.1f} s")


if __name__ == "__main__":
    run_parts(updates, level, power)
