"""The roles of a structure's matrices. Programs disagree on B, C, D and E, so their shapes and entries decide."""

from parkrylov.errors import InputError
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.loading.matrices.patterns import Pattern, brackets_quotients, has_empty_rows, is_sorted, pattern_of
from parkrylov.loading.matrices.search import Found
from parkrylov.loading.spec import ModelSpec

_DAMPING, _PORTS, _EIGENVALUES = "damping", "ports", "eigenvalues"
_PLAIN_ROLES = {"L0": "L0", "L1": "L1", "Cp": "L0", "Cv": "L1", "structural_damping": "structural_damping"}
_PORT_ROLES = {"B": "B", "C": "L0", "D": "D"}
_REMEDIES = {
    "B": "B={} for inputs",
    "C": "Cp={} for outputs",
    "D": "feedthrough={}",
    "E": "name K and M alone with --matrix, in place of the model",
}


def second_order_roles(spec: ModelSpec, found: Found) -> dict[str, str]:
    """For each role the name that fills it. Collective."""
    place, named = spec.model or "the matrices", found.named
    _require_mass_and_stiffness(place, found)
    roles = {"P0": "K", "P2": "M"} | {role: name for name, role in _PLAIN_ROLES.items() if name in named}
    if not roles.keys() & {"L0", "L1"}:
        roles |= _mechss_outputs(found)
    evidence = _Evidence(spec, found, has_outputs=bool(roles.keys() & {"L0", "L1"}))
    readings = {name: evidence.readings(name) for name in "EDCB" if name in named}
    dampers = ["damping"] if "damping" in named else [name for name, own in readings.items() if own == {_DAMPING}]
    if len(dampers) > 1:
        raise _unsettled(place, dampers, named)
    for name, own in readings.items():
        own = own - {_DAMPING} if dampers else own
        if len(own) > 1:
            raise _unsettled(place, [name], named, own)
        if own == {_PORTS}:
            if _PORT_ROLES[name] in roles:
                raise InputError(f"{place}: both {name} and {roles[_PORT_ROLES[name]]} give the outputs; keep one")
            roles[_PORT_ROLES[name]] = name
    return roles | ({"P1": dampers[0]} if dampers else {})


def _unsettled(
    place: str, names: list[str], named: dict[str, FileMatrix], readings: set[str] | None = None
) -> InputError:
    name = names[-1]
    other = _REMEDIES["E" if readings and _EIGENVALUES in readings else name].format(named[name].place)
    what = " or holds eigenvalues" if readings and _EIGENVALUES in readings else ""
    return InputError(
        f"{place}: shapes and entries do not settle whether {' or '.join(names)} is the damping{what}. "
        f"Say so with --matrix damping={named[names[0]].place}, or {other}"
    )


def _require_mass_and_stiffness(place: str, found: Found) -> None:
    named = found.named
    if "K" not in named:
        raise InputError(f"{place}: K is missing; give --matrix K=FILE")
    K, variables = named["K"], {name.rpartition(".")[2]: matrix for name, matrix in found.variables.items()}
    # COMSOL's M is the vector of its constraints.
    if "M" in named and not ("E" in named and 1 in named["M"].shape and named["M"].shape != K.shape):
        return
    advice = ["Give --matrix M=FILE, or M=I if the masses are scaled to 1"]
    if "E" in named:
        advice.insert(0, f"COMSOL calls the mass E: give --matrix M={named['E'].place}")
    if "Kc" in variables or "N" in variables:
        advice.insert(1, "Its K, D and E lack the constraints, which Kc, Dc and Ec include; name those instead")
    capacity = next((named[name].place for name in ("damping", "C", "D", "E") if name in named), "FILE")
    advice.append(
        f"Heat or diffusion has no mass, and is of order 1: give --matrix P0={K.place} --matrix P1={capacity}"
    )
    raise InputError(f"{place}: M is missing. {'. '.join(advice)}")


def _mechss_outputs(found: Found) -> dict[str, str]:
    """MATLAB's y = F q + G q'. Elsewhere F is a column of forces, and G a gyroscopic matrix."""
    named, size = found.named, max(found.named["K"].shape)
    has_fields = "B" in named and "F" in named and (named.keys() & {"G", "D"} or _has_variable(found, "G"))
    if not has_fields or named["F"].shape[1] != size:
        return {}
    return {"L0": "F"} | ({"L1": "G"} if "G" in named and named["G"].shape == named["F"].shape else {})


def _has_variable(found: Found, name: str) -> bool:
    return any(variable.rpartition(".")[2] == name for variable in found.variables)


class _Evidence:
    """What each of the letters may stand for."""

    def __init__(self, spec: ModelSpec, found: Found, *, has_outputs: bool) -> None:
        self._spec, self._found, self._named, self._has_outputs = spec, found, found.named, has_outputs
        self._size = max(max(self._named[name].shape) for name in "KM")

    def readings(self, name: str) -> set[str]:
        matrix = self._named[name]
        if name == "B" and name in self._spec.matrices:
            return {_PORTS}
        if name in "DE" and name not in self._spec.matrices and (doubt := self._as_eigenvalues(name)):
            return doubt
        if name == "E" or self._is_labelled_square(matrix):
            return {_DAMPING}
        if matrix.has_header or "Matrix Market" in matrix.format or matrix.own_name:
            return self._of_square(name) if matrix.shape == (self._size,) * 2 and not matrix.own_name else {_PORTS}
        return self._of_entries(name)

    def _is_labelled_square(self, matrix: FileMatrix) -> bool:
        """A port has no node, so labels on both sides are those of unknowns."""
        if matrix.row_labels is not None and matrix.column_labels is not None:
            return matrix.row_labels.equals(matrix.column_labels)
        return False

    def _pattern(self, name: str) -> Pattern:
        matrix = self._named[name] = self._named[name].holding(self._named[name].read())
        return pattern_of(matrix.read())

    def _as_eigenvalues(self, name: str) -> set[str] | None:
        """[V, D] = eig(K, M) leaves a diagonal D in a workspace, and D = eig(K, M) a column."""
        matrix, (count, width) = self._named[name], self._named[name].shape
        if not self._found.variables or max(count, width) < 2:
            return None
        is_feedthrough = name == "D" and "B" in self._named and width in self._named["B"].shape
        if matrix.shape != (self._size,) * 2:
            is_list = 1 in matrix.shape or (count == width and self._pattern(name).is_diagonal)
            return {_EIGENVALUES} if is_list and not (is_feedthrough and self._has_as_many_outputs(count)) else None
        K, M = self._named["K"], self._named["M"]
        if not (K.shape == M.shape == matrix.shape and self._pattern(name).is_diagonal):
            return None
        values, places = self._named[name].read(), {own.place for own in self._named.values()}
        has_vectors = any(
            other.shape == matrix.shape and other.place not in places and not pattern_of(other.read()).is_symmetric
            for other in self._found.variables.values()
        )
        # Users turn them into frequencies, which stay in order.
        if has_vectors and is_sorted(values):
            return {_EIGENVALUES}
        if not brackets_quotients(values, K.read(), M.read()):
            return None
        return {_EIGENVALUES} if has_vectors else {_EIGENVALUES, _DAMPING}

    def _has_as_many_outputs(self, count: int) -> bool:
        outputs = [self._named[name] for name in ("Cp", "Cv", "L0", "L1", "C", "F", "B") if name in self._named]
        return any(count == min(matrix.shape) for matrix in outputs if not matrix.is_square or matrix is outputs[0])

    def _of_square(self, name: str) -> set[str]:
        named, square = self._named, (self._size,) * 2
        if name == "B":
            if "Nastran" in named["B"].format:
                return {_DAMPING}
            pattern = self._pattern("B")
            return (
                {_PORTS, _DAMPING} if pattern.is_symmetric and not pattern.is_selection and self._size > 1 else {_PORTS}
            )
        if "B" not in named:
            return {_DAMPING}
        has_outputs = self._has_outputs or ("C" in named and named["C"].shape != square)
        if named["B"].shape == square and not has_outputs:
            return {_DAMPING} if "damping" in named else {_DAMPING, _PORTS}
        if name == "D" or has_outputs:
            return {_DAMPING}
        if "D" in named and named["D"].shape == (self._size, named["B"].shape[1]) != square:
            return {_PORTS}
        return {_DAMPING, _PORTS} if self._pattern("C").is_selection else {_DAMPING}

    def _of_entries(self, name: str) -> set[str]:
        """A list of entries ends at its last one, so a few dashpots look as small as a few ports."""
        pattern, named = self._pattern(name), self._named
        rows = named[name].read()
        is_coupled = pattern.has_pairs and pattern.is_supported and not pattern.is_selection
        has_gaps = has_empty_rows(rows) and has_empty_rows(rows.transpose())
        if name == "B":
            is_like_damping = pattern.is_supported and not pattern.is_selection and (is_coupled or has_gaps)
            return {_PORTS, _DAMPING} if is_like_damping or min(rows.shape) == self._size > 1 else {_PORTS}
        if name == "D":
            may_be_feedthrough = "B" in named and rows.shape[1] == min(named["B"].shape) < self._size
            return {_DAMPING} if not may_be_feedthrough else {_DAMPING, _PORTS} if pattern.is_supported else {_PORTS}
        if is_coupled and pattern.is_symmetric and not (pattern.may_be_definite or self._has_outputs):
            return {_DAMPING, _PORTS}
        if self._has_outputs or is_coupled or (has_gaps and pattern.is_supported):
            return {_DAMPING}
        if not pattern.is_supported:
            return {_DAMPING, _PORTS} if has_gaps else {_PORTS}
        is_whole = min(rows.shape) == self._size
        if not pattern.is_selection:
            return {_DAMPING} if is_whole else {_DAMPING, _PORTS}
        needs_outputs = not self._spec.outputs and ("B" in named or self._spec.inputs)
        return (
            {_PORTS}
            if needs_outputs and not is_whole
            else {_DAMPING}
            if is_whole and "B" not in named
            else {_DAMPING, _PORTS}
        )
