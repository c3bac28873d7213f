"""The factors of a manifest's terms, with the tables that they name."""

from parkrylov.errors import placed
from parkrylov.formats.tables.columns import Sheet
from parkrylov.formats.tables.samples import values_by_frequency
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.parallel.collectives import on_root
from parkrylov.storage.manifest import StatedTerm
from parkrylov.systems.building.assembly import term_role
from parkrylov.systems.factors.declared import declared_factor, require_use
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.parameters import Box
from parkrylov.systems.factors.table import Table


def read_factors(finder: MatrixFinder, terms: tuple[StatedTerm, ...], box: Box) -> dict[str, Factor]:
    """By the role of each term. Collective."""
    paths = {name: path for term in terms for name, path in term.tables}
    tables = {name: _table(finder, name, path) for name, path in paths.items()}
    factors = {}
    for number, term in enumerate(terms):
        with placed(f"term {number + 1} of the manifest"):
            factors[term_role(term.to, number)] = declared_factor(term.factor, box, tables)
    require_use(box, list(factors.values()))
    return factors


def _table(finder: MatrixFinder, name: str, path: str) -> Table:
    source = finder.source(path)

    def read() -> tuple[Table, list[str]]:
        sheet = Sheet(source)
        return Table.of(name, values_by_frequency(sheet)), sheet.notes

    table, notes = on_root(finder.comm, read)
    finder.notes += notes
    return table
