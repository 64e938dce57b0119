"""`pool`: one answer from the analyses of several imputed copies."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from distmmcem.common.arrays import Floats


def pool(results: Iterable[Any], *, df: float | None = None, level: float = 0.95) -> pd.DataFrame:
    """Combine the copies' estimates by Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999).

    Parameters
    ----------
    results
        For each copy, a statsmodels result, or a pair (estimates, variances). Each of those is a number, an array or a
        Series, and the variances may be a covariance matrix.
    df
        The degrees of freedom that the analysis would have on complete data. The default is the results' own,
        and infinite for pairs.
    level
        Of the interval from `low` to `high`.

    Returns
    -------
    A row for each parameter, with `estimate`, `standard_error`, `df`, `p_value` (that the parameter is 0), `low`,
    `high`, and `fraction_missing`: the share of the information about it that the holes have cost.

    Examples
    --------
    >>> pool([(1.0, 0.04), (1.2, 0.05), (1.1, 0.04)])[["estimate", "standard_error", "df"]].round(2)
       estimate  standard_error     df
    0       1.1            0.24  36.13
    """
    if len(results := list(results)) < 2:
        raise ValueError(f"Pooling needs the results of at least 2 copies, not {len(results)}. Draw 20 or more.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    own = getattr(results[0], "df_resid_inference", getattr(results[0], "df_resid", np.inf))  # the first is of clusters
    if not (complete := own if df is None else df) > 0:
        raise ValueError(f"df must be above 0, not {complete!r}.")
    frames = list(map(_frame, results))
    names = frames[0].index
    if odd := [k for k, each in enumerate(frames) if len(each) != len(names) or set(each.index) != set(names)]:
        raise ValueError(
            f"Result {odd[0]} has other parameters than result 0, as when a rare level is absent from some copies. "
            "Fit the same model to each copy."
        )
    estimates, variances = np.stack([(each if each.index.equals(names) else each.loc[names]).T for each in frames], 1)
    return pd.DataFrame(_rubin(estimates, variances, complete, level), names)


def _frame(result: Any) -> pd.DataFrame:
    """Its estimates and their variances, by parameter."""
    if hasattr(result, "params") and hasattr(result, "bse"):
        result = result.params, _flat(result.bse).to_numpy() ** 2
    if not (isinstance(result, tuple | list | np.ndarray) and len(result) == 2):
        raise TypeError(f"A result must be statsmodels' or a pair (estimates, variances), not {type(result).__name__}.")
    estimates, variances = _flat(result[0]), result[1]
    if np.shape(variances) == (len(estimates),) * 2:
        variances = pd.Series(np.diag(variances), pd.DataFrame(variances).index)
    if len(variances := _flat(variances)) != len(estimates) or (variances < 0).any():
        raise ValueError("Each estimate needs one variance, the square of its standard error, which is not negative.")
    by_name = variances.index.is_unique and set(variances.index) == set(estimates.index)
    return estimates.to_frame("estimate").assign(variance=variances if by_name else variances.to_numpy())


def _flat(values: Any) -> pd.Series:
    """A table of parameters, as of a multinomial model, gets pairs of names."""
    if isinstance(values, pd.DataFrame):
        return pd.Series(
            values.to_numpy(np.float64).ravel(), pd.MultiIndex.from_product([values.index, values.columns])
        )
    return values.astype(np.float64) if isinstance(values, pd.Series) else pd.Series(np.ravel(values), dtype=np.float64)


def _rubin(estimates: Floats, variances: Floats, complete: float, level: float) -> dict[str, Floats]:
    """From (copies, parameters)."""
    count, estimate = len(estimates), estimates.mean(axis=0)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    error = np.sqrt(total := variances.mean(axis=0) + between)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(between > 0, between / total, 0.0)
        observed = np.inf if np.isinf(complete) else (complete + 1) / (complete + 3) * complete * (1 - share)
        freedom = 1 / (share**2 / (count - 1) + 1 / observed)
        reach, p_value = (
            special.stdtrit(freedom, (1 + level) / 2) * error,
            2 * special.stdtr(freedom, -np.abs(estimate / error)),
        )
    return {
        "estimate": estimate,
        "standard_error": error,
        "df": freedom,
        "p_value": p_value,
        "low": estimate - reach,
        "high": estimate + reach,
        "fraction_missing": share + (1 - share) * 2 / (freedom + 3),
    }
