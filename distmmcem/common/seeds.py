"""From what a user gives as `random_state` to a seed."""

import numbers
import secrets

import numpy as np

RandomState = int | np.random.Generator | np.random.RandomState | None


def resolve_seed(random_state: object) -> int | None:
    """The seed that `random_state` stands for. A generator gives one number; None leaves the choice open."""
    if random_state is None:
        return None
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**32, dtype=np.int64))
    if isinstance(random_state, bool) or not isinstance(random_state, numbers.Integral) or int(random_state) < 0:
        raise ValueError(
            f"random_state must be None, a whole number of at least 0 or a NumPy generator, not {random_state!r}."
        )
    return int(random_state)


def fresh_seed() -> int:
    return secrets.randbits(32)
