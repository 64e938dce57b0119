"""A reader for each source. `sources` and `files` choose among them; each gives a `Table`."""
