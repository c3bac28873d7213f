"""Turn any model into a folder of PETSc binary files, which all ranks read at once.

parkrylov convert --matrix K=job_STIF1.mtx --matrix M=job_MASS1.mtx --input 120:3 -o frame
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from parkrylov.cli.parser import add_model, add_output, add_setting

if TYPE_CHECKING:
    from parkrylov.cli.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, "DIR", "the folder, with a manifest")
    add_setting(parser, "the others stay free")


def run(arguments: Namespace, job: "Job") -> None:
    from parkrylov.interface.files import save
    from parkrylov.interface.models import wrap
    from parkrylov.systems.models import as_system

    job.will_write(arguments.out, is_folder=True, by_all=True)
    with as_system(job.model(), job.comm) as system:
        save(wrap(system), arguments.out)
    job.console.summary(f"wrote {arguments.out}")
