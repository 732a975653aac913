"""The picture of one event, whatever the detector."""

from pathlib import Path

from tred_stages.errors import InputError
from tred_stages.plots.event import draw_event
from tred_stages.plots.light import draw_light
from tred_stages.plots.planes import draw_planes
from tred_stages.plots.scene import ResultView
from tred_stages.plots.style import figure_file
from tred_stages.results.frames import read_frames
from tred_stages.results.hits import hit_slices
from tred_stages.results.light import read_light

_HEIGHT, _LIGHT_HEIGHT = 7.5, 3.4  # inches, of the charge's panels and of the light's below them


def show_event(
    folder: Path,
    event: int | None,
    path: Path,
    pixel: tuple[int, int, int] | None = None,
    by_particle: bool = False,
) -> list[str]:
    """Draw an event, or one of its pixels, into `path`. Returns notes for the user."""
    view = ResultView(folder)
    event = _first_event(view) if event is None else event
    if view.wires and pixel:
        raise InputError(f"--pixel: {folder} is from a wire detector")
    if by_particle and (view.wires or pixel):
        raise InputError("--colour particle: only the hits of a pixel detector's event have one")
    heights = [_HEIGHT, _LIGHT_HEIGHT] if view.has_light else [_HEIGHT]
    with figure_file(path, *((9, 6) if pixel else (13, sum(heights)))) as figure:
        if view.wires:
            about = draw_planes(figure, read_frames(folder), event)
        elif pixel:
            from tred_stages.plots.pixel import draw_pixel  # Imported late, because it loads torch.

            draw_pixel(figure, view, event, pixel)
            about = "TPC {}, pixel iy {}, iz {}".format(*pixel)
        else:
            (scene,) = view.scenes([event])
            if view.has_light:
                rows = figure.add_gridspec(2, height_ratios=heights)
                draw_event(figure.add_subfigure(rows[0]), scene, by_particle)
                draw_light(figure.add_subfigure(rows[1]), read_light(folder, event))
            else:
                draw_event(figure, scene, by_particle)
            about = f"{len(scene.hits):,} hits"
            if not len(scene.hits):
                about += f"; segments in the detector: {len(scene.segments):,}"
        title = f"{view.name} in {view.detector.name}, event {event}: {about}"
        figure.suptitle(title, parse_math=False)
    return view.notes


def _first_event(view: ResultView) -> int:
    """The first event with hits, or with regions."""
    for rows in [read_frames(view.folder).events] if view.wires else hit_slices(view.folder):
        if len(rows):
            return int(rows["event_id"][0])
    raise InputError(f"{view.folder}: no event left a signal; is the detector the right one?")
