"""The lines that take the place of one piece of a netlist. It is work for one rank."""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError, Interrupted, ModelWarning, SolverError
from parkrylov.export.parasitics.pieces import Piece
from parkrylov.export.parasitics.small_rc import MOST_NODES, SmallRc
from parkrylov.export.spice.circuit_lines import Terminals, rc_lines
from parkrylov.export.spice.rc_form import RcForm
from parkrylov.export.spice.synthesis import synthesize
from parkrylov.formats.spice.hierarchy import GROUND
from parkrylov.formats.spice.netlist import Netlist
from parkrylov.loading.circuits.circuit import circuit_of
from parkrylov.loading.circuits.system import distributed_circuit
from parkrylov.loading.spec import ModelSpec
from parkrylov.reduction.reduce import reduce_model
from parkrylov.reduction.request import Request, Supervision
from parkrylov.systems.frequencies import Band
from parkrylov.systems.network import DEFAULT_Z0

WOULD_NOT_SHRINK = "would not shrink"
NOT_ACCURATE = "could not be reduced to the tolerance"
NOT_REACHED = "had not been reached when the run was stopped"


@dataclass(frozen=True)
class Accuracy:
    """For each piece, as `reduce` takes them."""

    band: Band
    tol: float | None
    z0: float | None


@contextmanager
def _silenced() -> Iterator[None]:
    """What one piece has to say is of no use to the user, who gets it back unchanged if it fails."""
    logger = logging.getLogger("parkrylov")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            yield
    finally:
        logger.setLevel(level)


def replacement_of(piece: Piece, prefix: str, accuracy: Accuracy, should_stop: Callable[[], bool]) -> list[str] | str:
    """Return its new lines, or why it stays."""
    # The terminal with most capacitors is the piece's ground, whatever its name.
    capacitors = Counter(end for element in piece.elements if element.kind == "c" for end in element.ends)
    reference = GROUND if GROUND in piece.terminals else max(piece.terminals, key=capacitors.__getitem__)
    ports = [node for node in piece.terminals if node != reference]
    written = _spellings(piece)
    terminals = Terminals([written[port] for port in ports], written[reference], prefix)
    request = Request(band=accuracy.band, tol=accuracy.tol, z0=accuracy.z0).checked()
    lines: list[str] | None
    if form := _reduced_densely(piece, ports, reference, request):
        lines = list(rc_lines(form, terminals))
    else:
        try:
            lines = _reduced_sparsely(piece, reference, terminals, request, should_stop)
        except Interrupted:
            return NOT_REACHED
    if lines is None:
        return NOT_ACCURATE
    return lines if len(lines) < len(piece.cards) else WOULD_NOT_SHRINK


def _reduced_densely(piece: Piece, ports: list[str], reference: str, request: Request) -> RcForm | None:
    """Return None unless it is a small RC network that this way serves."""
    assert request.band is not None
    assert request.tol is not None
    nodes = list(dict.fromkeys([*ports, reference, *(end for element in piece.elements for end in element.ends)]))
    if len(nodes) > MOST_NODES or any(element.kind not in "rc" for element in piece.elements):
        return None
    network = SmallRc(piece.elements, nodes, len(ports), request.band, request.z0 or DEFAULT_Z0)
    try:
        with np.errstate(all="ignore"):
            return network.reduced(request.tol)
    except np.linalg.LinAlgError:
        return None


def _reduced_sparsely(
    piece: Piece, reference: str, terminals: Terminals, request: Request, should_stop: Callable[[], bool]
) -> list[str] | None:
    """Reduce it as any other netlist is, and return the lines if they keep the tolerance."""
    netlist = Netlist(piece.elements, terminals=piece.terminals)
    try:
        with _silenced():
            circuit = circuit_of(netlist, ModelSpec(), "a piece", reference)
            with distributed_circuit(circuit, "a piece", MPI.COMM_SELF) as system:
                model = reduce_model(system, request, Supervision(should_stop=should_stop), MPI.COMM_SELF)
            if not model.converged:
                return None
            result = synthesize(model, "impedance", terminals)
    except (InputError, SolverError):
        return None
    return result.lines if result.is_accurate and not result.hazard and model.at_dc is not None else None


def _spellings(piece: Piece) -> dict[str, str]:
    """Of its terminals, for simulators that tell letter case apart."""
    terminals = set(piece.terminals)
    touching = (card for card in piece.cards if terminals.intersection(card.words[1:3]))
    return {word.lower(): word for card in touching for word in card.written_words[1:3]}
