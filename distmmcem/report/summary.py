"""A fit in a few lines."""

from typing import Any

import pandas as pd

from distmmcem.errors import printable
from distmmcem.fitting.fit import Fit
from distmmcem.model.criteria import count_parameters


class Summary(dict[str, Any]):
    """A dictionary of plain values, ready for `json.dumps`, that prints as a table."""

    @classmethod
    def of(cls, fit: Fit) -> "Summary":
        settings, score = fit.settings, fit.score
        n_components, n_columns = fit.parameters.means.shape
        n_parameters = count_parameters(settings.model, n_components, n_columns)
        return cls(
            covariance_type=settings.covariance_type,
            n_components=n_components,
            method=settings.method,
            n_rows=int(score.n_rows) if score.n_rows.is_integer() else score.n_rows,
            n_columns=n_columns,
            columns=fit.columns and list(fit.columns),
            log_likelihood=score.log_likelihood,
            n_parameters=n_parameters,
            bic=score.bic(n_parameters),
            aic=score.aic(n_parameters),
            icl=score.icl(n_parameters),
            n_iter=len(fit.history),
            converged=fit.converged,
            degenerate=fit.degenerate,
            seed=fit.seed,
            memory=fit.memory,
            **fit.parameters.as_lists(),
        )

    def __repr__(self) -> str:
        names = self["columns"] or [f"column {j}" for j in range(self["n_columns"])]
        table = pd.DataFrame(self["means"], columns=[f"mean of {printable(name)}" for name in names])
        table.insert(0, "weight", self["weights"])
        outcome = "Converged" if self["converged"] else "NOT CONVERGED"
        lines = [
            f"Gaussian mixture {self['covariance_type']} with {self['n_components']} component(s), fitted to "
            f"{self['n_rows']:,} rows x {self['n_columns']} column(s)",
            f"{outcome} after {self['n_iter']} iteration(s) of {self['method']}, seed {self['seed']}, "
            f"memory {self['memory']}",
            *(["DEGENERATE: a component collapsed or is empty; the criteria mean nothing"] * self["degenerate"]),
            f"log-likelihood {self['log_likelihood']:,.3f}, {self['n_parameters']} parameters",
            f"BIC {self['bic']:,.3f}, ICL {self['icl']:,.3f}, AIC {self['aic']:,.3f} (lower is better)",
            "",
            table.T.rename_axis(columns="component").to_string(float_format="{:.6g}".format, line_width=110),
        ]
        return "\n".join(lines)
