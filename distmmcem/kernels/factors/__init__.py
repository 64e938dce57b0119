"""The E-steps and the results for rows, for a mixture on q factors.

A row speaks of its factors only through M = A_o' noise_o^-1 A_o and b = A_o' noise_o^-1 (x_o - centre_o), over its
observed cells o. Neither depends on the component. Over many rows they are matrix products (`evidence`), and what is
left costs q^3 for each component (`conditioning`).
"""
