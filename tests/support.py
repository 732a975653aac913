"""Small inputs and short cuts that many tests share."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import torch

from tred_stages import Simulation
from tred_stages.convolve.current import Current
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.transport.tables import Segments
from tred_stages.workflow.plan.planner import make_plan
from tred_stages.workflow.run.execute import execute

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("TRED_DATA", ROOT.parent / "shared" / "data"))

# A small detector and a short response, for tests of everything but the physics.
QUICK = {"detector.name": "singlecube", "response.ticks": 200, "response.pixels": 3}


def simulation(settings=()):
    """A shared Simulation, of Module 0 on the CPU unless `settings` say otherwise."""
    base = {"detector.name": "module0", "device": "cpu"}
    return _simulation(json.dumps(base | dict(settings), sort_keys=True, default=str))


@cache
def _simulation(text):
    return Simulation(json.loads(text))


def segment(start, end=None, energy=1.0, dedx=2.1, t0=0.0, event=0, pdg=13):
    """One row for `segments` or `write_segments`."""
    ends = dict(zip(("x_start", "y_start", "z_start"), start, strict=True))
    ends |= dict(zip(("x_end", "y_end", "z_end"), start if end is None else end, strict=True))
    return {"event_id": event, "pdg_id": pdg, **ends, "dE": energy, "dEdx": dedx, "t0": t0}


def segments(*rows):
    def column(*names, dtype=torch.float64):
        values = [[row[name] for name in names] for row in rows]
        return torch.tensor(values, dtype=dtype, device="cpu").reshape(-1, len(names)).squeeze(1)

    number = torch.arange(len(rows), device="cpu")
    return Segments(
        event=column("event_id", dtype=torch.int64),
        row=number,
        segment_id=number,
        pdg=column("pdg_id", dtype=torch.int64),
        start=column("x_start", "y_start", "z_start"),
        end=column("x_end", "y_end", "z_end"),
        t0=column("t0"),
        duration=column("t0") * 0,
        energy=column("dE"),
        dedx=column("dEdx"),
    )


def write_segments(path, rows, dataset="segments"):
    """An edep-sim HDF5 file with the fields of the first row."""
    kinds = [(name, "i8" if name.lower().endswith("id") else "f8") for name in rows[0]]
    with h5py.File(path, "w") as file:
        file[dataset] = np.array([tuple(row.values()) for row in rows], kinds)
    return path


def few_tracks():
    """Three events in SingleCube, out of order, with a neutron and a row outside."""
    return [
        segment((-10, -3, -2), (-7, 1, 2), energy=13.0, event=7),
        segment((-14.9, 5, 5), (-13, 6, 5.5), energy=5.0, event=2, t0=1.3),
        segment((0, 0, 0), energy=3.0, event=7, pdg=2112),
        segment((40, 0, 0), (41, 0, 0), energy=2.0, event=2),
        segment((5, -8, 14), (6, -8, 17), energy=7.0, event=11),
    ]


def current_of(sim, rows, group=0, batch_bytes=2**27):
    """The current that `rows` induce, through the streams that the stages use."""
    pieces = sim.transport()(segments(*rows)).pieces[group]
    charge = sim.rasterizers[group].stream(pieces, batch_bytes)
    return Current.cat(list(sim.convolvers[group].stream(charge, batch_bytes)))


def run_in_process(*settings):
    """The workflow's jobs without Snakemake, so without its start-up. Returns those that ran."""
    plan = make_plan(load_settings(*settings))
    jobs = [plan.jobs[name] for name in plan.pending()]
    for job in jobs:
        execute(job, resolve(plan.settings))
    return jobs


def cli(*arguments, cwd=None, status=0):
    """Run the command `tred-stages`, and insist on its exit status."""
    command = [sys.executable, "-m", "tred_stages", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def set_options(settings):
    return [text for name, value in settings.items() for text in ("--set", f"{name}={value}")]
