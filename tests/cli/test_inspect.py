import subprocess
import sys

import pytest

from tests.support import QUICK, cli, few_tracks, run_in_process, segment, write_segments
from tred_stages.cli.inspection.kinds import describe


def test_the_command_describes_what_it_can_and_refuses_the_rest(tmp_path):
    rows = [segment((-20, -80, 5), (-20, -77, 9), energy=8.0, event=4), segment((1, 0, 0), t0=2.5)]
    write_segments(tmp_path / "[red]a.h5", rows)
    write_segments(tmp_path / "b.h5", [segment((0, 0, 0), energy=-1.0)])
    done = cli("inspect", "b.h5", "[red]a.h5", cwd=tmp_path, status=2)
    assert done.stderr == "error: b.h5: field 'dE' is negative in row 0\n"
    title, *lines = done.stdout.strip().splitlines()
    assert title == "[red]a.h5: edep-sim segments (HDF5, dataset 'segments')"
    assert dict(line.split(maxsplit=1) for line in lines) == {
        "events": "2, numbered 0 to 4",
        "segments": "2",
        "energy": "9 MeV",
        "track": "5 cm",
        "x": "-20 to 1 cm",
        "y": "-80 to 0 cm",
        "z": "0 to 9 cm",
        "t0": "0 to 2.5 µs",
        "presets": "module0 100%, fsd 100%, singlecube 11% of the energy",
        "use": "--detector module0",
    }


@pytest.mark.parametrize(
    ("start", "end", "name"),
    [
        ((1, 0, 0), (9, 0, 0), "singlecube"),
        ((-9, -50, 0), (9, -50, 0), "module0"),  # The larger fsd has no gap at its cathode.
        ((-9, 90, 0), (9, 90, 0), "fsd"),
    ],
)
def test_it_names_the_smallest_preset_that_holds_a_file(tmp_path, start, end, name):
    path = write_segments(tmp_path / "a.h5", [segment(start, end)])
    assert describe(path).lines["use"] == f"--detector {name}"


def test_it_imports_no_torch():
    code = "import sys, tred_stages.cli.inspection.kinds; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_results_and_configs(tmp_path):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    jobs = run_in_process(QUICK, {"inputs": path, "output": tmp_path})
    folder = describe(tmp_path / "a")
    assert (folder.lines["events"], describe(tmp_path / "a/summary.json")) == ("3", folder)
    assert describe(tmp_path / "a/hits.h5").lines["hits"] == f"{folder.lines['hits']} rows"
    assert describe(jobs[0].output).lines["stage"] == jobs[0].stage
    (tmp_path / "c.yaml").write_text("Readout: {threshold: 6e3}\nseed: 0")
    assert describe(tmp_path / "c.yaml").lines == {"readout.threshold": "6000.0", "use": "--config"}


@pytest.mark.parametrize(
    ("name", "label", "text"),
    [
        ("segments/module0_corsika.h5", "use", "--detector module0"),
        ("segments/muons_2025.root", "use", "no preset fits"),
        ("larndsim_output/singlecube_small.h5", "use", "--detector singlecube"),
        ("response/response_38.npy", "tick", "0.05 µs makes the integral 1"),
        ("geometry/2x2.yaml", "modules", "4"),
        ("geometry/2025/2x2.yaml", "drift", "left to the layout"),
        ("geometry/2025/multi_tile_layout-2.4.16_v4.yaml", "anode 1", "x = 30.5"),
        ("geometry/multi_tile_layout-2.5.16.yaml", "pixels", "320 × 160"),
        ("geometry/module0-fake_thresholds-6ke.npz", "pixels", "78,400"),
        ("geometry/module0_bad_channels.json", "channels", "6,175"),
        ("wirecell/muon-depos.npz", "deposits", "32,825"),
        ("wirecell/g4tuple-qsn-v1-fixed.json.bz2", "use", "--detector protodune-sp"),
        ("wirecell/protodune-noise-spectra-v1.json.bz2", "W", "595 to 600 cm"),
        ("wirecell/protodune-wires-larsoft-v4.json.bz2", "channels", "15,360"),
        ("wirecell/dune-garfield-1d565.json.bz2", "U", "21 wires"),
    ],
)
def test_real_files(data, name, label, text):
    assert text in describe(data / name).lines[label]
