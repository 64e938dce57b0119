"""The attributes by which this package knows its own stores, and what they hold."""

MARK = {"created_by": "distmmcem"}
"""In the attributes of every Zarr store that this package writes."""
ORDER = "column_order"  # an attribute, since the members of a Zarr group have none
