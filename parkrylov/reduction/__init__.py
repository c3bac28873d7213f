"""From a Krylov space to a reduced model: projection, choice of shifts, error estimate and compression."""
