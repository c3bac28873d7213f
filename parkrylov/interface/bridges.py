"""Models as objects of pyMOR, python-control, SciPy and scikit-rf. Each library is imported when first needed.

A reduced model goes at its nominal parameters, and with rational fits for its other factors.
"""

import io
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from parkrylov.analysis.realization import Realization, descriptor, explicit
from parkrylov.errors import InputError
from parkrylov.export.checks import ONLY_REDUCED, checked_network, exportable, real_only
from parkrylov.export.touchstone import network
from parkrylov.extras import require
from parkrylov.interface.constructors import second_order, state_space
from parkrylov.interface.models import ReducedModel, System, unwrap_model, unwrap_reduced, wrap
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import checked_frequencies


def _polynomial(model: ReducedModel) -> DenseModel:
    return exportable(unwrap_reduced(model, ONLY_REDUCED)).model


def _pymor(module: str) -> ModuleType:
    if "pymor" in sys.modules:
        return require(module, "this")
    before = os.environ.get("PYMOR_DEFAULTS")
    users = [before] if before not in (None, "", "NONE") else []
    os.environ["PYMOR_DEFAULTS"] = ":".join([*map(str, users), str(Path(__file__).with_name("pymor_defaults.py"))])
    try:
        with redirect_stdout(io.StringIO()):
            return require(module, "exchanging models with pyMOR")
    finally:
        del os.environ["PYMOR_DEFAULTS"]
        os.environ.update({} if before is None else {"PYMOR_DEFAULTS": before})


def to_pymor(model: ReducedModel) -> Any:
    """A reduced model as pyMOR's.

    Args:
        model: A reduced model.

    Returns:
        A SecondOrderModel for order 2, and else an LTIModel with E.

    Raises:
        InputError: It is a full model, or pyMOR is not installed.
    """
    inner, models = _polynomial(model), _pymor("pymor.models.iosys")
    model = wrap(inner)
    if model.order == 2:
        outputs = model.L.get(0, np.zeros((len(model.D), model.size)))
        return models.SecondOrderModel.from_matrices(
            *(model.P[k] for k in (2, 1, 0)), model.B, outputs, model.L.get(1), model.D
        )
    form = descriptor(inner)
    return models.LTIModel.from_matrices(form.A, form.B, form.C, form.D, form.E)


def from_pymor(model: Any, *, comm: Any = None) -> System:
    """A system from pyMOR's model. Collective.

    Args:
        model: An LTIModel or a SecondOrderModel, which every rank has.
        comm: The communicator; MPI.COMM_WORLD by default.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: It is of another kind, has parameters, or is in discrete time.
    """
    models, convert = _pymor("pymor.models.iosys"), _pymor("pymor.algorithms.to_matrix").to_matrix
    if not isinstance(model, models.LTIModel | models.SecondOrderModel) or model.parametric or model.sampling_time:
        raise InputError("expected pyMOR's LTIModel or SecondOrderModel, in continuous time and without parameters")
    if isinstance(model, models.LTIModel):
        return state_space(**{name: convert(getattr(model, name)) for name in "ABCDE"}, comm=comm)
    matrices = {name: convert(getattr(model, name)) for name in ("M", "K", "B", "Cp", "Cv", "D")}
    return second_order(**matrices, damping=convert(model.E), comm=comm)


def _proper(model: DenseModel, library: str) -> Realization:
    form = explicit(model)
    if form is None:
        raise InputError(
            f"{library} has no descriptor systems, and this model has no accurate form without E; use to_pymor"
        )
    return form


def to_control(model: ReducedModel) -> Any:
    """A reduced model as python-control's.

    Args:
        model: A real reduced model.

    Returns:
        A control.StateSpace.

    Raises:
        InputError: It is full or complex, has no accurate form without E, or python-control is not installed.
    """
    form = _proper(real_only(_polynomial(model), "python-control"), "python-control")
    return require("control", "to_control").ss(form.A, form.B, form.C, form.D)


def to_scipy(model: ReducedModel) -> Any:
    """A reduced model as SciPy's.

    Args:
        model: A reduced model.

    Returns:
        A scipy.signal.StateSpace.

    Raises:
        InputError: It is a full model, or has no accurate form without E.
    """
    form = _proper(_polynomial(model), "SciPy")
    return require("scipy.signal", "to_scipy").StateSpace(form.A, form.B, form.C, form.D)


def to_skrf(model: System | ReducedModel, frequencies: Any, *, immittance: str | None = None, z0: Any = 50.0) -> Any:
    """A model's response as scikit-rf's network. Collective for a full model.

    Args:
        model: A full or reduced model, with as many outputs as inputs.
        frequencies: In Hz.
        immittance: Whether H is the "impedance", "admittance" or "scattering" matrix, if the model does not say.
        z0: The reference in ohms, or one for each port.

    Returns:
        A skrf.Network.

    Raises:
        InputError: The model is no network, or scikit-rf is not installed.
        SolverError: A frequency is a pole.
    """
    inner = unwrap_model(model)
    immittance, references = checked_network(inner, immittance, z0)
    frequencies = checked_frequencies(frequencies)
    return network(inner, frequencies, inner.scattering(frequencies, immittance, references), references)
