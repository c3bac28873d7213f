"""A second Galerkin projection, on the small model, that removes what the band does not need.

The new basis is a proper orthogonal decomposition of the states over the band, in an energy norm. Its
weights are raised where the error is largest, as in Lawson's iteration. A congruence keeps symmetry and
definiteness, and with them stability and passivity. The size is found by measuring the error.
"""
