"""One replicate: every method on the same data."""

import statistics
import warnings
import zlib

import augmentation
import designs
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm

PAPER = {"init": "complete_cases", "n_draws": 10, "n_warmup": 10, "patience": 1, "tol": 0}
MCLUST = {"method": "exact", "n_init": 1, "tol": 1e-5}  # The paper fits tables without holes by Mclust's defaults.
METHODS = ["complete", "MMCEM1", "MMCEM2", "default", "exact", "deletion", "imputation"]
KL_DRAWS = 10_000


def is_occasional(study, method):
    """Whether it is run on a share of the replicates: the costly baseline, and what is beside the paper's point."""
    return method in ("imputation", "exact") or (method == "deletion" and study != "diabetes")


def estimate(rows, study, model, **options):
    """In the study "known" G is 3; in "G" it is chosen by BIC; in "both" and "diabetes", so is the model."""
    if study == "known":
        return dm.GaussianMixture(3, covariance_type=model, progress=False, **options).fit(rows)
    return dm.select_model(rows, covariance_types=model if study == "G" else None, progress=False, **options).best


def majority_vote(partitions, sizes):
    """Labels are first matched to those of a partition with the commonest number of groups."""
    reference = partitions[sizes.index(statistics.mode(sizes))]
    width = max(sizes)
    votes = np.zeros((len(reference), width))
    for labels in partitions:
        overlap = np.bincount(labels * width + reference, minlength=width**2).reshape(width, width)
        votes[np.arange(len(labels)), linear_sum_assignment(overlap, maximize=True)[1][labels]] += 1
    return votes.argmax(axis=1)


def run_method(method, complete, holed, study, model, seed, n_imputations):
    """The fitted mixtures, whose average is the density estimate, and a label for each row."""
    options = {"study": study, "model": model, "random_state": seed}
    if method == "imputation":
        tables = augmentation.impute(holed, n_imputations, np.random.default_rng(seed))
        fits = [estimate(rows, **MCLUST, **options) for rows in tables]
        partitions = [fit.predict(rows) for fit, rows in zip(fits, tables, strict=True)]
        return fits, majority_vote(partitions, [fit.n_components for fit in fits])
    rows, settings = {
        "complete": (complete, MCLUST),
        "MMCEM1": (holed, {"method": "mmcem1", **PAPER}),
        "MMCEM2": (holed, {"method": "mmcem2", **PAPER}),
        "default": (holed, {}),
        "exact": (holed, {"method": "exact"}),
        "deletion": (holed[~np.isnan(holed).any(axis=1)], {"method": "exact"}),
    }[method]
    fit = estimate(rows, **settings, **options)
    return [fit], fit.predict(complete if method == "complete" else holed)


def replicate(study, setting, number, methods, n_imputations):
    """A record for each method. The data depends on the setting and the number, so the studies share it."""
    generator = np.random.default_rng([zlib.crc32(setting.encode()), number])
    if study == "diabetes":
        (complete, holed, classes), truth, best_ari = designs.diabetes(setting, generator), None, np.nan
    else:
        letter, mechanism = setting.split()
        truth = designs.Scenario.named(letter)
        complete, classes = truth.draw(designs.N_ROWS, generator)
        holed = designs.synthetic_holes(complete, mechanism, generator)
        probes = truth.draw(KL_DRAWS, generator)[0]
        true_log_density = truth.log_density(probes)
        best_ari = adjusted_rand_score(classes, truth.log_joint(holed).argmax(axis=1))

    records = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # degenerate fits are recorded
        for method in methods:
            fits, labels = run_method(method, complete, holed, study, truth and truth.model, number, n_imputations)
            kl = np.nan
            if truth is not None:
                log_density = logsumexp([fit.score_samples(probes) for fit in fits], axis=0) - np.log(len(fits))
                kl = np.mean(true_log_density - log_density)
            records.append(
                {
                    "study": study,
                    "setting": setting,
                    "replicate": number,
                    "method": method,
                    "kl": kl,
                    "ari": adjusted_rand_score(classes, labels),
                    "true_ari": best_ari,
                    "G": statistics.mode(fit.n_components for fit in fits),
                    "bic": fits[0].bic_ if method not in ("complete", "deletion", "imputation") else np.nan,
                    "degenerate": any(fit.degenerate_ for fit in fits),
                }
            )
    return records
