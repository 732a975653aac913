"""`tred-stages generate`: the particle gun."""

from pathlib import Path
from typing import Annotated

import typer

from tred_stages.cli.options import Assignments, Config, DetectorName, setting_sources
from tred_stages.errors import InputError


def generate(
    kind: Annotated[
        str, typer.Argument(metavar="KIND", help="muon, pion, proton, electron, cosmics or ar39.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.h5", help="The file to write.")
    ],
    events: Annotated[int, typer.Option(metavar="N", help="Events, of one particle each.")] = 1,
    energy: Annotated[
        str | None,
        typer.Option(
            metavar="E|LOW,HIGH",
            help="Kinetic energy in MeV, or a uniform range. Electrons go up to 10 MeV.",
        ),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="Where the particles start, in cm. Default: random."),
    ] = None,
    direction: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Where the particles head. Default: random.")
    ] = None,
    config: Config = None,
    detector: DetectorName = None,
    assignments: Assignments = None,
) -> None:
    """Make an input file with the particle gun.

    The file is edep-sim's HDF5. Particles ionise, make delta rays, scatter and stop. There are no
    hadronic interactions, decays or showers: for those, use edep-sim. Give the --detector that you
    will simulate. --set seed=N gives other events.
    """
    from tred_stages.cli.display import show_notices
    from tred_stages.generate.gun import Gun
    from tred_stages.generate.tables import write_tables
    from tred_stages.resolve import resolve
    from tred_stages.settings.load import load_settings

    if output.is_dir() or output.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{output}: the gun writes HDF5, so name a file that ends in .h5")
    setup = resolve(load_settings(*setting_sources(config, detector, assignments)))
    gun = Gun(setup.detector, kind, events, energy, at, direction)
    write_tables(output, gun.batches(setup.settings.seed))
    show_notices(gun.notices)
    print(f"wrote {output}: {events:,} event{'s' * (events > 1)} in {setup.detector.name}")
