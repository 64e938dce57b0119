"""The marks that this package leaves in what it writes, and knows again when it reads that."""

MARK = {"created_by": "distmmcem"}
"""In the attributes of every Zarr store that this package writes."""
ORDER = "column_order"  # an attribute, since the members of a Zarr group have none
COLUMN = "distmmcem_column"  # of a variable: the name of its column, if a variable cannot have that
UNFINISHED = "distmmcem_unfinished"  # of each variable of a NetCDF file, until all have been written
UNFINISHED_FOLDER = f"_{UNFINISHED}"  # a file in a folder at a URL, until then
PROVENANCE = "distmmcem_provenance"  # what an output was made from, for appending to it
MANIFEST = "_distmmcem.json"  # has that and the mark, in a folder of Parquet files

_SPACES = "\t-\r\x1c- \x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000"
FORMULA = f"(?:[{_SPACES}]*[=+@-]|[\t\r])"
"""The start of a cell that a spreadsheet would run. In CSV it gets an apostrophe, after any number of those."""
GUARDED = f"^'('*{FORMULA})"
PLAIN_NUMBER = r"^[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?$"  # which needs none
