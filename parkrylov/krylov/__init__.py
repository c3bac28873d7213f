"""Block-Krylov subspaces of the two matrix classes of

R. W. Freund, Krylov subspaces associated with higher-order linear dynamical systems, BIT 45 (2005).
"""
