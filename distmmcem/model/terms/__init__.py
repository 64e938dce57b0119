"""The options of the model. Each is a `Term` (see `base`) with a file of its own."""

from distmmcem.model.terms.base import Term
from distmmcem.model.terms.equal_weights import EqualWeights
from distmmcem.model.terms.labels import Labels
from distmmcem.model.terms.missingness import Missingness
from distmmcem.model.terms.noise import Noise
from distmmcem.model.terms.prior import Prior

TERMS: tuple[type[Term], ...] = (
    Missingness,
    Labels,
    Prior,
    Noise,
    EqualWeights,
)
"""In the order in which they act, and are described."""
