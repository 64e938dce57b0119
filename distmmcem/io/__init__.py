"""From a source to a table, by the stages `places`, `formats`, `columns` and `table`; and outputs, in `write`."""
