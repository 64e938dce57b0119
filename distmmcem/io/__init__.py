"""Every source becomes one Table; files are written whole or not at all."""
