"""The mixture of common factor analysers (Baek, McLachlan and Flack, 2010).

    x = centre + A z + e,    z from a Gaussian mixture in q dimensions,    e ~ N(0, diag(noise))

`Parameters` are then those of z, and carry the `Factors`. Nothing here is d x d.
"""
