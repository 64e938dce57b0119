"""One fit: its settings, the EM loop, stopping, acceleration and checkpoints."""
