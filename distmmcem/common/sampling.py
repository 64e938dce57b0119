"""How many rows a table's sample has."""

_SAMPLE_CELLS, _SAMPLE_ROWS = 1_000_000, (5_000, 100_000)
_MOST_CELLS = 25_000_000  # however wide the table. The driver holds a few copies


def sample_capacity(n_columns: int) -> int:
    (fewest, most), width = _SAMPLE_ROWS, max(n_columns, 1)
    return min(max(_SAMPLE_CELLS // width, fewest), most, _MOST_CELLS // width)
