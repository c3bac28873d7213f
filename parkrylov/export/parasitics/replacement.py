"""The lines that take the place of one piece of a netlist. It is work for one rank."""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from parkrylov.errors import InputError, Interrupted, ModelWarning, SolverError
from parkrylov.export.parasitics.pieces import Piece
from parkrylov.export.spice.circuit_lines import Terminals
from parkrylov.export.spice.synthesis import synthesize
from parkrylov.formats.spice.hierarchy import GROUND
from parkrylov.formats.spice.netlist import Netlist
from parkrylov.loading.circuits.circuit import circuit_of
from parkrylov.loading.circuits.system import distributed_circuit
from parkrylov.loading.spec import ModelSpec
from parkrylov.reduction.reduce import reduce_model
from parkrylov.reduction.request import Request, Supervision
from parkrylov.systems.frequencies import Band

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
    """Its new lines, or why it stays."""
    # The terminal with most capacitors is the piece's ground, whatever its name.
    capacitors = Counter(end for element in piece.elements if element.kind == "c" for end in element.ends)
    reference = GROUND if GROUND in piece.terminals else max(piece.terminals, key=capacitors.__getitem__)
    ports = [node for node in piece.terminals if node != reference]
    netlist = Netlist(piece.elements, terminals=piece.terminals)
    try:
        with _silenced():
            circuit = circuit_of(netlist, ModelSpec(), "a piece", reference)
            request = Request(band=accuracy.band, tol=accuracy.tol, z0=accuracy.z0).checked()
            with distributed_circuit(circuit, "a piece", MPI.COMM_SELF) as system:
                model = reduce_model(system, request, Supervision(should_stop=should_stop), MPI.COMM_SELF)
            if not model.converged:
                return NOT_ACCURATE
            written = _spellings(piece)
            terminals = Terminals([written[port] for port in ports], written[reference], prefix)
            result = synthesize(model, "impedance", terminals)
    except (InputError, SolverError):
        return NOT_ACCURATE
    except Interrupted:
        return NOT_REACHED
    if not result.is_accurate or result.hazard or model.at_dc is None:
        return NOT_ACCURATE
    return result.lines if len(result.lines) < len(piece.cards) else WOULD_NOT_SHRINK


def _spellings(piece: Piece) -> dict[str, str]:
    """Of its terminals, for simulators that tell letter case apart."""
    terminals = set(piece.terminals)
    touching = (card for card in piece.cards if terminals.intersection(card.words[1:3]))
    return {word.lower(): word for card in touching for word in card.written_words[1:3]}
