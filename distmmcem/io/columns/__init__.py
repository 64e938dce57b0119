"""Which of a source's columns are read, what they hold, and their cells as numbers."""
