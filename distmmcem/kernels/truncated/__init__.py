"""Rows whose unknown cells are not plain Gaussians: censored ones, and holes in a column with another scale.

A row's columns are ordered as exact, censored and missing, and L is the Cholesky factor of the covariance in that
order. Then x = mean + L z, where the exact cells fix the first z, the last are free, and each in between is truncated
at a bound that depends on those before it. Taking these in turn, with the product of their probabilities as the weight,
is the simulator of Geweke, Hajivassiliou and Keane (GHK). The least likely cell goes first, as Genz (1992) advises:
points that suit a loose limit would miss a strict one after it.
"""
