"""Files that are recognised, but hold no matrices that can be read. Each message says how to get some."""

import re

from parkrylov.formats.input_file import InputFile

NASTRAN_EXPORT = "Have Nastran write KAAX and MAAX by EXTSEOUT with DMIGPCH, or by PARAM,EXTOUT,DMIGPCH"
MATLAB_EXPORT = (
    "Save its matrices as plain variables, as by [M,C,K,B,F,G,D] = mechssdata(sys) or [A,B,C,D,E] = sparssdata(sys)"
)
_ANSYS = "Write each matrix by HBMAT with its mapping, or by *SMAT and *EXPORT as MMF"
_ABAQUS = "Add a step with *MATRIX GENERATE and *MATRIX OUTPUT, and name the folder with its .mtx files"
_CALCULIX = "Run a step *FREQUENCY, SOLVER=MATRIXSTORAGE, and name the folder with its .sti, .mas and .dof"
_COMSOL = "Get Kc, Dc and Ec by mphmatrix, or by a System Matrix node, and save those"
_ASSEMBLE = "Have a finite-element program assemble and export the matrices"

# What the file is, and what to do, by a pattern in its first bytes.
_BINARY = {
    rb"\Ad\0\0\0\0\0\0[\0\x80]": ("a binary file of ANSYS, such as a .full", _ANSYS),
    rb"\AOctave-1-[LB]": ("in Octave's own binary format", "Save it with -v7 or -text"),
    rb"\A\x89HDF": ("an HDF5 file that MATLAB did not write", "Save its matrices as .mat, .npz or Matrix Market"),
    rb"\A\x80[\x02-\x05]": ("a pickle, which is unsafe to load", "Save its matrices with scipy.io.savemat"),
    rb"(?s)\A.{0,100}NASTRAN FORT TAPE ID CODE": ("a Nastran OUTPUT2 file", NASTRAN_EXPORT),
}
_TEXT = {
    rb"\A {4}1C": ("a file of CalculiX's results", _CALCULIX),
    rb"\A\$MeshFormat": ("a mesh of Gmsh", _ASSEMBLE),
    rb"\A(\$.*\n|\s)*\*KEYWORD\b": ("an input deck of LS-DYNA", _ASSEMBLE),
    rb"(?im)^\*NODE\b.*\n(\*\*.*\n)*\s*\d+\s*,|^\*INCLUDE\s*,\s*INPUT\s*=": (
        "an input deck of Abaqus or CalculiX",
        f"For Abaqus: {_ABAQUS[0].lower()}{_ABAQUS[1:]}. For CalculiX: {_CALCULIX[0].lower()}{_CALCULIX[1:]}",
    ),
    rb"(?im)^\s*(/PREP7|NBLOCK,)": ("an input deck of ANSYS", _ANSYS),
    rb"(?im)^\s*(CEND|BEGIN +BULK)\s*$|^GRID\*?[ ,]+\d+[ ,]": ("an input deck or listing of Nastran", NASTRAN_EXPORT),
}
_BINARY_SUFFIXES = {
    ".full": ("a FULL file of ANSYS", _ANSYS),
    ".rst": ("a file of ANSYS's results", _ANSYS),
    ".odb": ("a file of Abaqus's results", _ABAQUS),
    ".sim": ("a SIM file of Abaqus", _ABAQUS),
    ".cae": ("a model of Abaqus/CAE", _ABAQUS),
    ".op2": ("a Nastran OUTPUT2 file", NASTRAN_EXPORT),
    ".mph": ("a model of COMSOL", _COMSOL),
    ".xlsx": ("a workbook", "Save each matrix's sheet as CSV"),
}


def why_unusable(source: InputFile) -> str | None:
    """A whole message. Ask it only of a file that no reader has recognised."""
    found = [about for pattern, about in _BINARY.items() if re.search(pattern, source.head)]
    if source.is_text:
        found += [about for pattern, about in _TEXT.items() if re.search(pattern, source.head)]
    elif about := _BINARY_SUFFIXES.get(source.path.suffix.lower()):
        found.insert(0, about)
    return f"{source}: this is {found[0][0]}, from which no matrices can be read. {found[0][1]}" if found else None
