"""Stability, passivity and reciprocity of a reduced model."""

from dataclasses import dataclass, replace

import numpy as np

from parkrylov.analysis.accuracy import FLOOR
from parkrylov.analysis.eigen.stability import are_equal, dissipates, is_semidefinite, is_stable, terminated
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel

_LEAST_SLACK = 1e-7  # of a sampled H, which is no more accurate than its small matrices are well conditioned
# Moves the sample frequencies off the round numbers at which a made-up model has its poles.
_DETUNING = 1.0123


@dataclass(frozen=True)
class Properties:
    """`passive` is True if the matrices prove it, False if a sample refutes it, and None if neither.

    With displacements as outputs it is s H, from force to velocity, whose passivity is meant.
    Poles on the imaginary axis count as stable, and a complex model is judged at positive frequencies.
    """

    stable: bool
    passive: bool | None
    reciprocal: bool

    def __str__(self) -> str:
        passive = {True: "passive", False: "not passive", None: "passivity not proven"}[self.passive]
        stable = "stable" if self.stable else "UNSTABLE"
        reciprocal = "reciprocal" if self.reciprocal else "not reciprocal"
        return f"{stable}, {passive}, {reciprocal}"


def verdicts(model: DenseModel) -> str:
    """The properties in words. Passivity and reciprocity mean nothing unless the outputs are at the inputs."""
    if not model.nominal.P.is_polynomial:
        return "stability not judged"
    if model.description.box.free:
        return f"at the nominal values {verdicts(model.nominal)}"
    B, outputs = model.constant_inputs, [L for L in model.L.values() if L.any()]
    is_collocated = all(L.shape == B.T.shape and (are_equal(L, B.T) or are_equal(L, B.conj().T)) for L in outputs)
    is_network = model.description.immittance in ("impedance", "admittance") and B.shape[1] == len(model.D)
    with one_blas_thread():
        text = (
            str(properties_of(model))
            if (is_collocated or is_network) and not model.factors
            else "stable"
            if is_stable(model)
            else "UNSTABLE"
        )
    return f"at positive frequencies {text}" if _is_complex(model) else text


def properties_of(model: DenseModel) -> Properties:
    with one_blas_thread():
        stable = is_stable(model)
        if model.D.shape[0] != model.D.shape[1]:
            return Properties(stable, False, False)
        L = model.L.by_power()
        outputs = [j for j, Lj in L.items() if Lj.any()]
        is_compliance = model.order == 2 and outputs == [0] and not model.D.any()
        is_collocated = outputs in ([0], [model.order - 1]) and are_equal(L[outputs[0]], model.B.constant().conj().T)
        is_proven = stable and dissipates(model) and is_collocated and is_semidefinite(model.D)
        is_proven &= is_compliance or outputs == [model.order - 1]
        band = model.band or (model.typical_rate() * 1e-4, model.typical_rate() * 1e2)
        frequencies = np.geomspace(band[0] or band[1] * 1e-4, band[1], 9)[1:-1] * _DETUNING
        sampled = model if model.description.has_response else terminated(model)
        if stable and not is_proven:
            frequencies = features_of(sampled, (frequencies[0], band[1])).critical_grid()
        H = replace(sampled, band=band).response(frequencies)
    sizes = np.linalg.norm(H, axis=(1, 2))
    slack = max(_LEAST_SLACK, 2 * (model.error_estimate or 0)) * np.maximum(sizes, FLOOR * np.median(sizes))
    reciprocal = bool((np.linalg.norm(H - H.transpose(0, 2, 1), axis=(1, 2)) <= slack).all())
    if sampled is model:
        power = 1j * H if is_compliance else H
        generates = (np.linalg.eigvalsh(power + power.conj().transpose(0, 2, 1))[:, 0] < -2 * slack).any()
    else:
        generates = (np.linalg.norm(H, 2, axis=(1, 2)) > 1 + slack).any()
    if is_proven:
        return Properties(stable, True, reciprocal)
    return Properties(stable, False if generates or not stable else None, reciprocal)


def _is_complex(model: DenseModel) -> bool:
    return any(map(np.iscomplexobj, model.P.values()))
