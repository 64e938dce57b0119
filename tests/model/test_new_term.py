"""A term that the package has never heard of works everywhere, once it is listed. docs/architecture.md shows it."""

import pickle
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

import distmmcem as dm
from distmmcem.common.validation import not_negative
from distmmcem.model import terms
from distmmcem.model.terms.base import LogDensity, Term
from tests.helpers import make_data


@dataclass(frozen=True)
class Ridge(Term):
    """Each row's log density loses ridge * trace(precision) / 2, which adds `ridge` to every variance."""

    ridge: float
    defaults: ClassVar = {"ridge": 0.0}

    @classmethod
    def from_options(cls, options, n_columns):
        return cls(ridge) if (ridge := not_negative("ridge", options["ridge"])) else None

    def options(self):
        return {"ridge": self.ridge}

    def log_density(self, parameters):
        return LogDensity(constants=-0.5 * self.ridge * np.linalg.inv(parameters.covariances).trace(0, 1, 2))

    def regularise(self, moments, previous, floor):
        extra = moments.sizes[:, None, None] * self.ridge * np.eye(previous.means.shape[1])
        return moments._replace(second=moments.second + extra)

    @classmethod
    def remark(cls, summary):
        return f"With a ridge of {summary['ridge']}" if "ridge" in summary else None


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(terms, "TERMS", (*terms.TERMS, Ridge))
    model = dm.GaussianMixture(method="exact", random_state=0)
    model.ridge = 0.5  # in place of a new argument
    return model


def test_it_enters_the_m_step_and_the_likelihood(model):
    X = make_data(missing=0)[0]
    plain = dm.GaussianMixture(method="exact").fit(X)
    np.testing.assert_allclose(model.fit(X).covariances_, plain.covariances_ + 0.5 * np.eye(4))
    assert model.log_likelihood_ == pytest.approx(-200 * (np.linalg.slogdet(2 * np.pi * model.covariances_[0])[1] + 4))


def test_it_goes_with_the_others_and_is_stored(model, tmp_path):
    X = make_data()[0]
    model.set_params(n_components=3, noise=True, missingness="mnarz", checkpoint=tmp_path / "state.json").fit(X)
    assert np.diff(model.history_).min() > -1e-9
    assert "With a ridge of 0.5" in str(model.summary())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), model.predict_proba(X))
    model.ridge = 0.25
    with pytest.raises(ValueError, match=r"ridge was 0\.5 and is now 0\.25"):
        model.fit(X)
