"""Every setting in the schema changes the keys of exactly the stages that it can affect."""

import shutil
import sys
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Annotated, Literal, get_args, get_origin

import numpy as np
import pytest

from tests.larnd import small_files, small_layout
from tests.light_support import saved, table
from tests.support import ROOT, few_tracks, segment, write_segments
from tests.wire_support import ANODE, wires_tree, write_json
from tests.workflow.support import onwards, plan_of, small
from tred_stages import InputError
from tred_stages.files import digests
from tred_stages.resolve import resolve
from tred_stages.settings import Settings
from tred_stages.settings.base import Section
from tred_stages.settings.load import load_settings
from tred_stages.settings.schema import GRID_OPTIONS, all_settings, flatten
from tred_stages.store.code import code_digest, code_modules
from tred_stages.store.stages import MAIN_STAGES, STORE_STAGES
from tred_stages.workflow.plan import planner as planning
from tred_stages.workflow.run.execute import execute

EVERYTHING = onwards("transport") | {"response"}

# What a change reruns: by the setting's name if it is here, else by its section's.
RERUNS = {
    **dict.fromkeys(("output", "memory_gb", "device", "cache.dir", "cache.keep"), frozenset()),
    **{stage: onwards(stage) for stage in MAIN_STAGES},
    **dict.fromkeys(("inputs", "shards", "detector"), onwards("transport")),
    **dict.fromkeys(("seed", "scan", "variations", "continuous"), onwards("readout")),
    **{f"detector.{name}": EVERYTHING for name in ("name", "layout", "pitch")},
    # These choose a grid, for which the response is made without its modes.
    **dict.fromkeys(("rasterize.method", *GRID_OPTIONS), onwards("response")),
    "convolve.method": onwards("response"),
    **{f"response.{n}": EVERYTHING for n in ("tick", "plane", "ticks", "sub_cells", "edges")},
    **dict.fromkeys(("transport.field", "transport.temperature"), EVERYTHING),
    # Wires are rasterized on a grid, which these do not change.
    **dict.fromkeys(("response.wires", "response.shaping"), onwards("response") - {"rasterize"}),
    "response.amplifier": onwards("response") - {"rasterize"},
    "response.bin_size": set(),  # It is only checked: the table's cells are scaled to the pitch.
    "continuous.period": EVERYTHING,  # The solved response's tick divides it.
    "response.far_field": onwards("convolve"),
    "response.far_field_floor": set(),  # Only the reading of waveforms uses it.
    "cache.step": onwards("rasterize"),
    "light": {"light", "collect_light"},
    "export": {"packets"},
    "export.report": {"report"},
    "export.truth": {"truth", "collect"},
}
WIRES = {"detector.name": "protodune-sp", "response.ticks": 2000}
BOX = {"x": [-15, 15], "y": [-15, 15], "z": [-15, 15]}


def response_file(path, height=10):
    table = np.zeros((15, 15, 8))
    table[:5, :5, 3] = height
    np.save(path, table)
    return {"response.file": path, "response.tick": 0.1, "response.plane": 1.0}


def wires_file(folder, stretch=1):
    anodes = (-ANODE * stretch, ANODE * stretch)
    return {"detector.wires": write_json(folder / "wires.json", wires_tree(anodes))}


LIGHT_FILES = ("light.table", "light.impulse_file", "light.noise_file")


def light_file(name, folder, change=1):
    if name == "light.table":
        return {name: saved(folder / "table.npz", table(vis=change * 1e-3))}
    return {name: saved(folder / "a.npy", np.full((2, 9) if "noise" in name else 9, change))}


def surroundings(name, folder):
    """The other settings without which `name` has no meaning."""
    if name in LIGHT_FILES:
        return {"detector.name": "module0", "light.enabled": True} | light_file(name, folder)
    if name.startswith("light."):
        return {"detector.name": "module0", "light.enabled": name != "light.enabled"}
    if name == "detector.wires":
        return WIRES | wires_file(folder)
    if name.startswith("continuous.") or name in WIRES_ONLY:
        return WIRES
    if name in ("detector.boxes", "detector.pitch"):
        return {"detector.boxes": [BOX], "detector.pitch": 0.5}
    if name in ("response.file", "response.bin_size"):
        return response_file(folder / "r.npy") | {"response.bin_size": 0.04434}
    if name in ("detector.properties", "detector.layout", "export.packets"):
        return small_files(folder)
    if name.startswith("export.") and name not in RERUNS:
        return small_files(folder) | {"export.packets": True}
    return {"readout.window": [0, 1]} if name == "readout.window_period" else {}


WIRES_ONLY = ("response.wires", "response.shaping", "response.amplifier", "detector.drift_length")

# Changes that a type does not suggest. A file is rewritten in place.
CHANGES = {
    "continuous.coherent_noise": lambda folder: {"continuous.coherent_noise": 100},
    "inputs": lambda folder: write_segments(folder / "a.h5", few_tracks()[:2]) and {},
    "output": lambda folder: {"output": folder / "elsewhere"},
    "cache.dir": lambda folder: {"cache.dir": folder / "elsewhere"},
    "device": lambda folder: {"device": "auto"},
    "scan": lambda folder: {"scan.seed": [5]},
    "variations": lambda folder: {"variations.other.seed": 5},
    "detector.name": lambda folder: {"detector.name": "ndlar"},
    "detector.boxes": lambda folder: {"detector.boxes": [BOX | {"y": [-15, 20]}]},
    "detector.properties": lambda folder: small_files(
        folder, {"tpc_offsets": [[0, 0, 0], [0, 0, 60]]}
    ),
    "detector.layout": lambda folder: small_files(folder, layout=small_layout(pitch=5.0)),
    "response.file": lambda folder: response_file(folder / "r.npy", 9.9),
    "detector.wires": lambda folder: wires_file(folder, 1.5),
    "transport.temperature": lambda folder: {"transport.temperature": 89},
    **{name: partial(light_file, name, change=2) for name in LIGHT_FILES},
    "light.threshold": lambda folder: {"light.threshold": -900},
    "light.gain": lambda folder: {"light.gain": -3},
    "response.pad": lambda folder: {"response.pad": 0.7},
    "response.edges": lambda folder: {"response.edges": [0, 0.2, 0.5, 0.8, 1]},
}


def candidates(kind, value):
    """Values of the type `kind` that may differ from `value`."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        yield from reversed(parts)
    elif origin is Annotated:
        yield from candidates(parts[0], value)
    elif origin in (list, tuple):
        yield from ([[*value[:-1], 3], value[:-1]] if value else [[1, 2]])
    elif parts:
        for part in parts:
            yield from candidates(part, value)
    elif kind is bool:
        yield not value
    elif kind is int:
        yield from [value + 2, value - 2] if isinstance(value, int) else [3, 40, 4000]
    elif kind is float:
        yield from [value * 1.01, value * 0.99] if value else [1.7, 0.07, 321.0, 1700.0]


def keys(*settings):
    return {job.stage: job.key for job in plan_of(*settings).jobs.values()}


def changed(before, after):
    return {stage for stage in before | after if before.get(stage) != after.get(stage)}


def keys_after_change(name, base, folder, monkeypatch):
    if name in CHANGES:
        return keys(base), keys(base, CHANGES[name](folder))
    kind = all_settings()[name].annotation
    if "Path" in str(kind):
        # A file that a stage reads for itself. Its key must follow its bytes, whatever they mean.
        setup, path = resolve(load_settings(base)), folder / "file"
        monkeypatch.setattr(planning, "resolve", lambda given: replace(setup, settings=given))
        path.write_text("one")
        before = keys(base, {name: path})
        assert keys(base, {name: shutil.copy(path, folder / "moved")}) == before
        path.write_text("two")
        return before, keys(base, {name: path})
    value = flatten(load_settings(base).model_dump())[name]
    for other in candidates(kind, value):
        try:
            if other != value:
                return keys(base), keys(base, {name: other})
        except InputError:
            continue
    pytest.fail(f"cannot vary {name}: add it to CHANGES, or give it `surroundings`, in this file")


@pytest.mark.parametrize("name", all_settings())
def test_a_setting_reruns_exactly_the_stages_that_it_can_affect(name, tmp_path, monkeypatch):
    expected = RERUNS.get(name, RERUNS.get(name.partition(".")[0]))
    assert expected is not None, f"say in RERUNS, in this file, what {name} reruns"
    base = small(tmp_path) | surroundings(name, tmp_path)
    assert changed(*keys_after_change(name, base, tmp_path, monkeypatch)) == expected


def test_a_stage_reads_no_setting_that_its_key_leaves_out(tmp_path, monkeypatch):
    """The test above trusts each section to belong to its stage. This one watches the stages."""
    sections = {type(value): f"{n}." for n, value in Settings() if isinstance(value, Section)}
    names, read = all_settings(), set()

    def spy(section, attribute):
        read.add(sections.get(type(section), "") + attribute)
        return object.__getattribute__(section, attribute)

    plan = plan_of(small(tmp_path), {"export.truth": True})
    setup = resolve(plan.settings)
    monkeypatch.setattr(Section, "__getattribute__", spy, raising=False)
    for job in (job for job in plan.jobs.values() if job.stage in STORE_STAGES):
        read.clear()
        execute(job, setup)
        reaches = {n: RERUNS.get(n, RERUNS.get(n.partition(".")[0])) for n in read & names.keys()}
        stage = "readout" if job.stage == "truth" else job.stage
        strays = {name for name, stages in reaches.items() if stages and stage not in stages}
        assert any(stage in stages for stages in reaches.values())
        # Stores record the step and the method. Transport uses the seed only for fluctuations.
        assert strays <= {
            "cache.step",
            "rasterize.method",
            *(["seed"] if stage == "transport" else []),
        }, job.stage


def test_the_response_does_not_reach_the_charge_on_a_grid(tmp_path):
    base = small(tmp_path) | {"rasterize.method": "separable"}
    reached = changed(keys(base), keys(base, {"response.pad": 0.7}))
    assert reached == onwards("response") - {"rasterize"}


def test_with_fluctuations_the_seed_reaches_transport(tmp_path):
    base = small(tmp_path) | {"transport.fluctuations": True}
    assert changed(keys(base), keys(base, {"seed": 1})) == onwards("transport")


def test_naming_the_detectors_own_values_changes_no_key(tmp_path):
    base = small(tmp_path)
    tpc = resolve(load_settings(base)).detector.tpcs[0]
    same = {"transport.lifetime": tpc.medium.lifetime, "readout.scheme": "larpix"}
    assert keys(base, same, {"readout.threshold": tpc.electronics.threshold}) == keys(base)


def edit(monkeypatch, module):
    assert (ROOT / "tred_stages" / module).is_file()
    edited, source = "tred_stages." + module.removesuffix(".py").replace("/", "."), digests._source
    monkeypatch.setattr(digests, "_source", lambda n: source(n) + "#" if n == edited else source(n))
    code_digest.cache_clear()


@pytest.mark.parametrize(
    ("settings", "module", "expected"),
    [
        ({}, "transport/recombination.py", onwards("transport")),
        ({}, "formats/edepsim/hdf5.py", onwards("transport")),
        ({}, "raster/pixels/mode_rules.py", onwards("rasterize")),
        ({}, "response/pixels/modes.py", onwards("response")),
        ({}, "convolve/pixels/band_convolver.py", onwards("convolve")),
        (WIRES, "convolve/pixels/band_convolver.py", set()),
        (WIRES, "convolve/pixels/far_field/induction.py", set()),
        (WIRES, "response/pixels/bands.py", set()),
        ({}, "raster/quadrature.py", onwards("rasterize")),
        ({}, "convolve/fft_convolver.py", onwards("convolve")),
        ({}, "readout/pixels/larpix.py", onwards("readout")),
        ({}, "resolve/pixels/channels.py", onwards("readout")),
        ({}, "response/pixels/solver.py", onwards("response")),
        ({}, "chain.py", EVERYTHING),
        ({}, "results/summary.py", {"collect"}),
        ({}, "cli/display.py", set()),
        ({}, "formats/edepsim/root.py", set()),
        ({}, "formats/larndsim/response.py", set()),
        ({}, "readout/pixels/truth/matcher.py", set()),
        ({}, "settings/readout.py", set()),
        (WIRES, "convolve/wires/targets.py", onwards("convolve")),
        (WIRES, "resolve/wires/digitiser.py", onwards("readout")),
        (WIRES, "readout/pixels/larpix.py", set()),
        (WIRES, "readout/wires/truth/arrivals.py", set()),
        (WIRES | {"export.truth": True}, "readout/wires/truth/arrivals.py", {"truth", "collect"}),
    ],
)
def test_an_edited_module_reruns_the_stages_whose_result_it_can_change(
    settings, module, expected, tmp_path, monkeypatch
):
    before = keys(small(tmp_path), settings)
    edit(monkeypatch, module)
    try:
        assert changed(before, keys(small(tmp_path), settings)) == expected
    finally:
        code_digest.cache_clear()


def test_the_reader_of_a_response_file_is_in_the_key_of_its_users(tmp_path, monkeypatch):
    base = small(tmp_path) | surroundings("response.file", tmp_path)
    before = keys(base)
    edit(monkeypatch, "formats/larndsim/response.py")
    try:
        assert changed(before, keys(base)) == onwards("response")
    finally:
        code_digest.cache_clear()


def test_no_code_for_wires_is_in_a_key_of_pixels():
    used = set().union(*(code_modules(stage, "pixels") for stage in (*STORE_STAGES, "collect")))
    assert "tred_stages.readout.pixels.larpix" in used
    assert [name for name in used if "wire" in name] == []


@pytest.mark.parametrize("settings", [{}, WIRES], ids=["pixels", "wires"])
def test_all_physics_that_a_stage_runs_is_in_its_key(settings, tmp_path):
    rows = [*few_tracks(), segment((300, 300, 100), (301, 301, 101))]
    given = {"export.truth": True, "inputs": [write_segments(tmp_path / "b.h5", rows)]}
    plan = plan_of(small(tmp_path), settings, given)
    setup, ran = resolve(plan.settings), set()
    physics = {"response", "transport", "raster", "convolve", "readout", "sparse"}

    def watch(frame, event, _):
        if event == "call":
            ran.add(frame.f_globals.get("__name__", ""))

    for job in (job for job in plan.jobs.values() if job.stage in STORE_STAGES):
        import_module(f"tred_stages.stages.{job.stage}")
        ran.clear()
        sys.setprofile(watch)
        try:
            execute(job, setup)
        finally:
            sys.setprofile(None)
        ours = {n for n in ran if n.startswith("tred_stages.") and n.split(".")[1] in physics}
        assert ours
        assert ours - code_modules(job.stage, setup.kind) == set(), job.stage
