"""`tred-stages compare`: a detector's muon hits beside simulated ones, and a fit to them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from tred_stages.cli.options import Assignments, Config, DetectorName, setting_sources

NUMBERS, FIGURE = "comparison.json", "comparison.png"


def compare(
    hits: Annotated[
        Path,
        typer.Argument(
            metavar="HITS", help="Hits: from ndlar_flow or module0_flow, a hits.h5, or a CSV."
        ),
    ],
    constants: Annotated[
        list[str] | None,
        typer.Option(
            "--fit",
            metavar="NAME,...",
            help="The constants to fit: lifetime, threshold, threshold_spread, charge_noise, "
            "threshold_noise, gain, pad, hold_cycles, leak_time, longitudinal_diffusion and "
            "transverse_diffusion. Each starts from its setting.",
        ),
    ] = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="The folder for comparison.json and .png, and calibration.yaml.",
        ),
    ] = Path("results/comparison"),
    config: Config = None,
    detector: DetectorName = None,
    assignments: Assignments = None,
    tracks: Annotated[int, typer.Option(min=1, metavar="N", help="The most tracks to use.")] = 1500,
    file_gain: Annotated[
        float | None,
        typer.Option(
            metavar="MV_PER_KE",
            help="The gain at which the file's charge was decoded. Default: 4.522 for ndlar_flow, "
            "and the detector's for a CSV.",
        ),
    ] = None,
) -> None:
    """Compare measured muon hits with simulated ones.

    With --fit, it also fits the detector's constants to the measured hits.
    """
    from tred_stages.calibrate import results
    from tred_stages.calibrate.hits.comparison import Comparison, check_setup, counted
    from tred_stages.calibrate.hits.constants import chosen
    from tred_stages.calibrate.hits.plot import draw
    from tred_stages.calibrate.hits.recorded import reconcile
    from tred_stages.cli.display import progress_bars, show_notices
    from tred_stages.devices import keep_freed_memory
    from tred_stages.files.writing import write_text
    from tred_stages.formats.hits.reader import read_hit_file
    from tred_stages.resolve import resolve
    from tred_stages.settings.load import load_settings

    setup = resolve(load_settings(*setting_sources(config, detector, assignments)))
    check_setup(setup)
    names = chosen(constants, setup) if constants else []
    agreed = reconcile(read_hit_file(hits), setup, file_gain)
    file, setup = agreed.file, agreed.setup
    comparison = Comparison(file, setup, names, tracks)
    results.check_folder(output)
    show_notices([*setup.notices, *file.notices, *agreed.notices])
    print(counted(comparison.counts), flush=True)

    keep_freed_memory()
    with progress_bars() as bars:
        task = bars.add_task("simulating", total=1)
        result = comparison.run(
            lambda line: print(line, flush=True), lambda done: bars.update(task, completed=done)
        )
        bars.remove_task(task)

    result["notices"] = [*file.notices, *agreed.notices]
    result["warnings"] += agreed.contradictions
    results.write_record(output / NUMBERS, result, setup.settings)
    draw(output / FIGURE, result)
    _show_figures(result)
    if fit := result["fit"]:
        remarks = [*result["warnings"], *fit["degeneracies"]]
        values = agreed.adopted | fit["settings"]
        text = results.config_text("compare", values, fit["parameters"], remarks)
        write_text(output / results.FRAGMENT, text)
        print(f"\nfitted to the other {fit['tracks']:,} tracks:")
        for name, parameter in fit["parameters"].items():
            print(f"  {name:<23} {results.with_error(parameter)}")
        show_notices(fit["degeneracies"])
    else:
        show_notices(_remove_older_fit(output, config or []))
    for warning in result["warnings"]:
        print(f"warning: {warning}")
    print(f"wrote {output / NUMBERS}, {FIGURE}" + f", {results.FRAGMENT} (for -c)" * bool(fit))
    if fit and not fit["converged"]:
        raise typer.Exit(1)


def _remove_older_fit(output: Path, configs: list[Path]) -> list[str]:
    """Remove the `calibration.yaml` of an earlier comparison. Returns a notice of what was done."""
    from tred_stages.calibrate import results

    older = output / results.FRAGMENT
    if not older.is_file() or any(each.is_file() and each.samefile(older) for each in configs):
        return []  # A file that this comparison was made with still belongs to it.
    if b"tred-stages calibrate" in older.read_bytes().partition(b"\n")[0]:
        return [f"{older} is the result of `calibrate`, and not of this comparison"]
    older.unlink()
    return [f"removed {older}, the result of an earlier fit"]


def _show_figures(result: Mapping[str, Any]) -> None:
    title = "{tracks:,} tracks".format(**result["compared"])
    print(f"\n{title:<18} {'measured':>10} {'simulated':>10}   difference")
    for name, each in result["figures"].items():
        theirs, ours, error = each["measured"], each["simulated"], each["error"]
        values = ("none" if v is None else f"{v:.{0 if v > 99 else 3}f}" for v in (theirs, ours))
        known = theirs and ours is not None and error is not None
        difference = f"{ours / theirs - 1:+.1%} ± {error / abs(theirs):.1%}" if known else ""
        print(f"  {name:<16}", *(f"{text:>10}" for text in values), f"  {difference}")
