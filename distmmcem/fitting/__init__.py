"""From a table to a fit: checks, starts, the EM loop, stopping and checkpoints."""
