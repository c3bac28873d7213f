"""Evidence for a model that does not come from the growth of its basis: true solutions at a few points.

The estimate compares nested models, which also agree when a step has added nothing useful. So before a basis counts as
converged, the full equations are solved at frequencies across the band and at the doubtful ones. GMRES iterates around
the factorisation that the solver holds, and a solution counts only if its true residual is small.
"""
