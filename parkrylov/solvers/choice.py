"""Which solver the options ask for."""

from parkrylov.solvers.direct import DirectSolver
from parkrylov.solvers.iterative import IterativeSolver
from parkrylov.solvers.options import SolverOptions
from parkrylov.solvers.protocol import Solver


def new_solver(options: SolverOptions) -> Solver:
    return DirectSolver(options) if options.is_direct else IterativeSolver(options)
