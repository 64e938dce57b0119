"""The options of the model. Each is a `Term` (see `base`) with a file of its own."""

from distmmcem.model.terms.base import Term
from distmmcem.model.terms.categorical import Categorical
from distmmcem.model.terms.censored import Censored
from distmmcem.model.terms.constant import Constants
from distmmcem.model.terms.equal_weights import EqualWeights
from distmmcem.model.terms.factors import CommonFactors
from distmmcem.model.terms.fixed import Fixed
from distmmcem.model.terms.labels import Labels
from distmmcem.model.terms.least_variance import LeastVariance
from distmmcem.model.terms.missingness import Missingness
from distmmcem.model.terms.noise import Noise
from distmmcem.model.terms.prior import Prior
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.robust import RobustCells, RobustRows
from distmmcem.model.terms.scaled import Scaled
from distmmcem.model.terms.weak_prior import WeakPrior

TERMS: tuple[type[Term], ...] = (
    CommonFactors,
    Constants,
    Categorical,
    Scaled,
    Censored,
    Missingness,
    Labels,
    RobustRows,
    RobustCells,
    Resolution,
    Prior,
    WeakPrior,
    LeastVariance,
    Noise,
    EqualWeights,
    Fixed,
)
"""In the order in which they act, and are described."""
