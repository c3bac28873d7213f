"""Reducing the pieces of a netlist, with the ranks sharing them out, and putting the results in their place."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

from parkrylov.errors import warn
from parkrylov.export.parasitics.pieces import Findings, Piece, find_pieces
from parkrylov.export.parasitics.replacement import NOT_REACHED, WOULD_NOT_SHRINK, Accuracy, replacement_of
from parkrylov.export.spice.subcircuit import unused_prefix
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.spice.cards import INCLUDING, Card, own_cards
from parkrylov.formats.spice.netlist import OPTIONS_THAT_ADD_ELEMENTS
from parkrylov.formats.spice.spef import is_spef, spef_cards
from parkrylov.loading.circuits.system import without_garbage_collection
from parkrylov.parallel.collectives import agreed, on_root, tell
from parkrylov.parallel.files import atomic
from parkrylov.parallel.messages import gathered_at_root, scattered
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.phrases import counted


@dataclass(frozen=True)
class Outcome:
    parasitics_before: int
    parasitics_after: int
    kept_as_written: int
    pieces_reduced: int
    pieces_left: dict[str, int]  # by cause
    notes: list[str]


def rewrite_netlist(
    source: InputFile, target: Path, accuracy: Accuracy, subcircuit: str | None, should_stop: Callable[[], bool]
) -> Outcome:
    """Collective. Rank 0 reads and writes the text. If the run is stopped, the remaining pieces stay as they are."""
    comm = source.comm
    shares = []
    with agreed(comm):
        if comm.rank == 0:
            with without_garbage_collection():
                lines, cards, notes = _read(source, subcircuit)
                findings = find_pieces(cards, None if is_spef(source) else subcircuit)
            _warn_of_surroundings(source, target, cards)
            prefix = unused_prefix(findings.names)
            pieces = sorted((p for p in findings.pieces if p.may_shrink), key=lambda piece: -len(piece.elements))
            tasks = [(piece, f"{prefix}{k}_") for k, piece in enumerate(pieces, 1)]
            shares = [tasks[rank :: comm.size] for rank in range(comm.size)]
    results = gathered_at_root(comm, _reduce_share(scattered(comm, shares), accuracy, comm, should_stop))

    def finish() -> Outcome:
        replacements = [results[k % comm.size][k // comm.size] for k in range(len(pieces))]
        done = [(piece, new) for piece, new in zip(pieces, replacements, strict=True) if not isinstance(new, str)]
        with atomic(target) as draft:
            draft.write_bytes(b"".join(_replaced(lines, done, findings.open_capacitors)))
        return _outcome(findings, done, Counter(new for new in replacements if isinstance(new, str)), notes)

    return on_root(comm, finish)


def _read(source: InputFile, net: str | None) -> tuple[list[bytes], list[Card], list[str]]:
    """The lines of SPICE text with their ends, the cards on them, and notes."""
    if not is_spef(source):
        return re.findall(rb"[^\n]*\n|[^\n]+", source.read()), list(own_cards(source, has_title=True)), []
    notes: list[str] = []
    cards = [replace(card, line=k, last_line=k) for k, card in enumerate(spef_cards(source, net, notes), 2)]
    texts = ["* The nets of a SPEF file, written by parkrylov.", *(card.text for card in cards)]
    texts[1] = "\n+ ".join(texts[1].split(" ")).replace("\n+ ", " ", 1)
    return [f"{text}\n".encode() for text in texts], cards, notes


def _warn_of_surroundings(source: InputFile, target: Path, cards: list[Card]) -> None:
    keywords = {card.words[0] for card in cards}
    if keywords.intersection(INCLUDING) and source.path.resolve().parent != target.resolve().parent:
        warn("includes are left as they are written, and the output is in another folder, so check their paths")
    if keywords & {".noise", "noise"}:
        warn("the reduced parasitics do not have the thermal noise of the original resistors")
    commands = [card for card in cards if card.words[0].lstrip(".").startswith(("opt", "tran"))]
    if any(OPTIONS_THAT_ADD_ELEMENTS.search(card.text.lower()) for card in commands):
        warn("an option such as rshunt or cshunt acts on every node, so with fewer nodes the results may differ")
    if ".ic" in keywords and any({"uic", "skipbp", "noop"}.intersection(card.words) for card in commands):
        warn(
            "with .ic and UIC the start of the run may differ widely: the nodes inside a wire start at 0 V, "
            "but a reduced wire starts from the voltages at its ends"
        )


def _reduce_share(
    tasks: list[tuple[Piece, str]], accuracy: Accuracy, comm: MPI.Comm, should_stop: Callable[[], bool]
) -> list[list[str] | str]:
    results = []
    with agreed(comm), one_blas_thread():
        for number, (piece, prefix) in enumerate(tasks, 1):
            tell(comm, f"piece {number} of {len(tasks)} on this rank: {len(piece.elements):,} elements", transient=True)
            results.append(NOT_REACHED if should_stop() else replacement_of(piece, prefix, accuracy, should_stop))
    return results


def _replaced(lines: list[bytes], done: list[tuple[Piece, list[str]]], dropped: list[Card]) -> list[bytes]:
    """Put the new lines where a piece's first card stood. Comments stay."""
    lines = list(lines)
    ending = b"\r\n" if lines[0].endswith(b"\r\n") else b"\n"
    encoding = "utf-8" if b"".join(lines).decode(errors="replace").encode() == b"".join(lines) else "latin-1"
    _erase(lines, dropped)
    for piece, new in done:
        cards = piece.cards
        _erase(lines, cards)
        texts = [f"* parkrylov: {len(new):,} elements in place of {len(cards):,}", *new]
        lines[min(card.line for card in cards) - 1] = b"".join(text.encode(encoding) + ending for text in texts)
    return lines


def _erase(lines: list[bytes], cards: list[Card]) -> None:
    for card in cards:
        for k in range(card.line - 1, card.last_line):
            if not lines[k].lstrip().startswith(b"*"):
                lines[k] = b""


def _outcome(findings: Findings, done: list[tuple[Piece, list[str]]], left: Counter[str], notes: list[str]) -> Outcome:
    left[WOULD_NOT_SHRINK] += sum(not piece.may_shrink for piece in findings.pieces)
    dropped = len(findings.open_capacitors)
    saved = dropped + sum(len(piece.cards) - len(new) for piece, new in done)
    if dropped:
        notes = [*notes, f"dropped {counted(dropped, 'capacitor')} of value 0"]
    return Outcome(
        findings.parasitics,
        findings.parasitics - saved,
        findings.kept_as_written,
        len(done),
        dict(+left),
        notes + findings.notes,
    )
