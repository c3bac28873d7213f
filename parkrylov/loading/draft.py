"""A system's matrices between their files and their assembly."""

from dataclasses import dataclass, field

from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.systems.building.assembly import assemble, term_role
from parkrylov.systems.building.built_in import BuiltIn
from parkrylov.systems.building.damping import Damping, add_damping
from parkrylov.systems.building.given import Given
from parkrylov.systems.description import Description
from parkrylov.systems.factors.declared import MOST_TERMS
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.laurent import power_factor, times_power
from parkrylov.systems.factors.parameters import Parameter
from parkrylov.systems.full import FullSystem


@dataclass
class Draft:
    """Matrices and factors are keyed by role, as `assemble` takes them. Every method is collective."""

    layout: Layout
    given: dict[str, Given]
    factors: dict[str, Factor]
    order: int
    damping: Damping  # what is yet to be added
    free: tuple[Parameter, ...]
    built_in: BuiltIn = field(default_factory=BuiltIn)
    notes: list[str] = field(default_factory=list)

    def roles(self, letter: str) -> list[str]:
        return [role for role in self.given if role[0] == letter]

    def port_count(self, letter: str) -> int:
        """The number of inputs that B has, or of outputs that L has."""
        shapes = [self.given[role].shape for role in self.roles(letter)]
        return max((width if height == self.layout.size else height for height, width in shapes), default=0)

    def square(self, role: str) -> Rows:
        """It stays in memory, so that its file is read once."""
        self.put(role, rows := self.given[role].rows(self.layout))
        return rows

    def tall(self, role: str) -> Rows:
        """B, or the adjoint of an output matrix."""
        return self.given[role].tall(self.layout, is_output=role[0] == "L")

    def put(self, role: str, rows: Rows, name: str | None = None) -> None:
        """What `square` or `tall` would give."""
        name = name or self.given[role].name
        self.given[role] = Given(name, rows.adjoint() if role[0] == "L" else rows, self.layout.comm)

    def factor_of(self, role: str, exponent: int = 0) -> Factor:
        """That of a matrix of P, B or L, times a power of s."""
        if role in self.factors:
            return times_power(self.factors[role], exponent)
        return power_factor(int(role[1:].replace("m", "-") or 0) + exponent)

    def add_term(self, letter: str, factor: Factor, tall: Rows, name: str) -> None:
        """To B or L, unless it is zero."""
        if tall.count_nonzero():
            role = term_role(letter, MOST_TERMS + len(self.factors))
            self.factors[role] = factor
            self.put(role, tall, name)

    def add_damping(self) -> None:
        """Add it now, for what must see it. Otherwise `assemble` does."""
        self.built_in = add_damping(
            self.given, self.factors, self.layout, self.order, self.damping, self.built_in, self.free
        )
        self.damping = Damping()

    def assembled(self, form: str | None, description: Description) -> FullSystem:
        return assemble(
            self.given,
            order=self.order,
            form=form,
            damping=self.damping,
            description=description,
            factors={role: factor for role, factor in self.factors.items() if role in self.given},
            built_in=self.built_in,
        )

    def drop(self, role: str) -> Given:
        return self.given.pop(role)
