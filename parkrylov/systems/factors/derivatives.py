"""The derivatives of a small model's response by its parameters."""

import numpy as np

from parkrylov.errors import SolverError
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.folding import rebound
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.factors.survey import require_values
from parkrylov.systems.frequencies import hertz_text
from parkrylov.systems.small.lu import DenseSolver
from parkrylov.systems.small.modes import times


def response_derivatives(model: DenseModel, frequencies: np.ndarray, setting: Setting) -> dict[str, np.ndarray]:
    """dH = dL y + z^H dB - z^H dP y with the primal and dual states y and z, for one factorisation at a frequency."""
    P, B, L = (rebound(terms, setting) for terms in (model.P, model.B, model.L))
    terms = [term._replace(factor=term.factor.at(setting)) for term in model.further_terms]
    require_values([term.factor for term in terms], frequencies)
    model.warn_outside_band(frequencies)
    points, solver = model.points(frequencies), DenseSolver(P, model.typical_rate())
    effects = np.empty((len(terms), len(points), *model.D.shape), complex)
    for k, s in enumerate(points):
        if not solver.factorize(s):
            raise SolverError(f"the model has a pole at {hertz_text(frequencies[k])}; leave that point out")
        y, zH = solver.solve(B.at(s)), solver.solve(L.at(s).conj().T, adjoint=True).conj().T
        for effect, (to, _, matrix) in zip(effects, terms, strict=True):
            effect[k] = zH @ matrix if to == "B" else times(matrix, y) if to == "L" else -zH @ times(matrix, y)
    derivatives = {}
    for parameter in model.description.box.free:
        slopes = np.reshape([term.factor.derivative(parameter, points) for term in terms], effects.shape[:2])
        derivatives[parameter.name] = np.einsum("tf,tfoi->foi", slopes, effects)
    return derivatives
