"""`tred-stages calibrate`: fit constants of transport to reference waveforms."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from tred_stages.cli.options import Assignments, Config, DetectorName, setting_sources


def calibrate(
    segments: Annotated[Path, typer.Argument(metavar="SEGMENTS", help="A file of segments.")],
    references: Annotated[
        list[Path],
        typer.Argument(
            metavar="REFERENCES", help="Waveform files (.npz), each of one event of the segments."
        ),
    ],
    constants: Annotated[
        list[str],
        typer.Option(
            "--fit",
            metavar="NAME,...",
            help="The constants to fit: lifetime, longitudinal_diffusion, transverse_diffusion, "
            "drift_speed, birks_a, birks_k, box_alpha and box_beta. "
            "Each starts from its transport setting.",
        ),
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for calibration.yaml, .json and .png."
        ),
    ] = Path("results/calibration"),
    config: Config = None,
    detector: DetectorName = None,
    assignments: Assignments = None,
    steps: Annotated[
        int, typer.Option(min=0, metavar="N", help="The most steps that the fit may take.")
    ] = 30,
) -> None:
    """Fit constants of the argon to reference waveforms."""
    from tred_stages.api import Simulation
    from tred_stages.calibrate import results
    from tred_stages.calibrate.events import EventFiles
    from tred_stages.calibrate.fit import Step, fit
    from tred_stages.calibrate.parameters import chosen, starting_values
    from tred_stages.calibrate.summary import summarize
    from tred_stages.cli.display import progress_bars, show_notices
    from tred_stages.devices import choose_device, keep_freed_memory
    from tred_stages.resolve import resolve
    from tred_stages.settings.load import load_settings

    settings = load_settings(*setting_sources(config, detector, assignments))
    setup = resolve(settings)
    start, notices = starting_values(setup, chosen(constants, settings.transport))
    events = EventFiles(segments, references, setup, choose_device(settings.device))
    results.check_folder(output)
    show_notices([*setup.notices, *notices])

    keep_freed_memory()
    with progress_bars() as bars:
        task, numbers = bars.add_task("events", total=len(events)), count()

        def show(step: Step) -> None:
            values = "  ".join(f"{name} {value:.6g}" for name, value in step.values.items())
            print(f"step {next(numbers)}: loss {step.loss:.7g}  {values}", flush=True)
            bars.reset(task)

        fitted = fit(
            Simulation(settings),
            events,
            start,
            stem=events.stem,
            steps=steps,
            on_event=lambda: bars.advance(task),
            on_step=show,
        )
        bars.remove_task(task)

    summary = summarize(fitted)
    summary |= {"segments": str(segments), "events": events.numbers}
    results.write_results(output, summary, settings)
    print(
        f"\n{len(events):,} event{'s' * (len(events) != 1)}, {summary['samples']:,} samples: "
        f"residuals of {summary['residual_rms']:.3g} electrons r.m.s., against "
        f"{summary['reference_rms']:.3g} in the reference"
    )
    for name, parameter in summary["parameters"].items():
        print(f"  {name:<23} {results.with_error(parameter)}")
    for warning in summary["warnings"]:
        print(f"warning: {warning}")
    print(f"wrote {output / results.FRAGMENT} (for -c), {results.NUMBERS} and {results.FIGURE}")
    if not summary["converged"]:
        raise typer.Exit(1)
