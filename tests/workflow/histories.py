"""A small production, random things that happen to it, and what a fresh run of it would give.

Its input `a` is a temporary copy of `source.h5` that a rule makes, and `b` is an ordinary file.
For each result file, a rule of the user's keeps a copy in `seen/`. Those copies are what is judged.
"""

import json
import os
import shutil
from contextlib import suppress
from itertools import product
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np

from tests.larnd import small_files
from tests.support import segment, write_segments
from tests.workflow.support import run, snakemake
from tred_stages.settings.load import load_settings
from tred_stages.store.stages import STAGES
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.run import running, session
from tred_stages.workflow.run.worker import perform

MAKERS = {"hits.h5": "collect", "summary.json": "collect"}
MAKERS |= {"packets.h5": "packets", "light.h5": "collect_light"}
LIGHT = {"n_op_channel": 192, "light_trig_threshold": -300, "light_trig_window": [0.16, 0.32]}
CHOICES = {
    "seed": [0, 1],
    "shards": [1, 2],
    "memory_gb": [4, 2],
    "transport.lifetime": [2200, 100],
    "export.packets": [True, False],
    "export.truth": [False, True],
    "cache.keep": [["response", "convolve", "readout"], ["readout"], []],
    "scan": [{}, {"readout.noise": [True, False]}],
    "variations": [{}, {"dim": {"readout.gain": 3.6}}],
    "light.enabled": [False, True],
}
TRACKS = [
    segment((-7, -1, -1), (-6.5, 0, 0), energy=3.0, event=1),
    segment((6, 1, 1), (6, 1, 2), energy=2.0, event=2),
]
KILLED = 9  # the exit status

SNAKEFILE = f"""
import json, os, itertools, tred_stages
from snakemake.persistence import PersistenceBase

ended, finished = itertools.count(1), PersistenceBase.finished

def die_or_finish(records, job):
    if config["kill"] in (next(ended), job.rule.name):
        os._exit({KILLED})
    return finished(records, job)

PersistenceBase.finished = die_or_finish

rule generate:
    input: "source.h5"
    output: temp("made/a.h5")
    shell: "cp {{input}} {{output}}"

module tred:
    snakefile: str(tred_stages.snakefile())
    config: json.load(open("settings.json"))

use rule * from tred as tred_*

rule see:
    input: "sim/{{file}}"
    output: "seen/{{file}}"
    shell: "cp {{input}} {{output}}"
"""


class Production:
    """The production in the current folder. A subclass says how a run is conducted."""

    def __init__(self):
        self.settings = {name: str(path) for name, path in small_files(Path(), LIGHT).items()}
        self.settings |= {"response.ticks": 128, "response.pixels": 3}
        self.settings |= {name: values[0] for name, values in CHOICES.items()}
        self.settings |= {"inputs": ["made/a.h5", "b.h5"], "output": "sim", "device": "cpu"}
        self.settings["readout.thresholds_file"] = "thresholds.npz"
        self.log = []  # what has happened, for the message of a failure
        self._files, self._fresh = {}, {}
        self.write("source.h5", 1.0)
        self.write("b.h5", 1.0)
        self.write("thresholds.npz", 1.0)

    def write(self, name, scale):
        """Give one of the user's files new values."""
        self._files[name] = scale
        if name == "thresholds.npz":
            np.savez(name, keys=[0], values=[7000.0], default=[7000.0 * scale])
        else:
            write_segments(name, [row | {"dE": row["dE"] * scale} for row in TRACKS])

    def files(self):
        """Every result file that the settings give."""
        scanned = ["readout.noise=true", "readout.noise=false"] if self.settings["scan"] else []
        varied = ["variation=nominal", "variation=dim"] if self.settings["variations"] else []
        points = [",".join(parts) for parts in product(*filter(None, (scanned, varied)))]
        settings = load_settings(self.settings)
        names = [name for name, stage in MAKERS.items() if STAGES[stage].is_on(settings)]
        return [str(Path(*parts)) for parts in product(points, "ab", names)]

    @property
    def has_table(self):
        """Whether the settings give a `scan.csv`."""
        return bool(self.settings["scan"] or self.settings["variations"])

    def live(self, random, steps):
        """Alternate random changes and runs, and end with a run for everything."""
        for _ in range(steps):
            for _ in range(random.randint(0, 2)):
                self._change(random)
            files = self.files()
            wanted = random.sample(files, random.choice([1, 2, len(files)]))
            forced = random.choice([None] * 9 + ["convolve"])
            self.ask(wanted, kill=random.choice([None, None, random.randint(1, 8)]), forced=forced)
        self.ask(self.files())
        assert self.ask(self.files()) == set(), self.log

    def ask(self, wanted, kill=None, forced=None):
        """Run for the `wanted` files, and judge them. Returns the rules that ran."""
        self.log.append(("ask", wanted, kill, forced))
        ran = self.conduct(wanted, kill, forced)
        if ran is not None:
            fresh = self._fresh_results()
            for name in wanted:
                assert _essence(Path("seen", name)) == fresh[name], (name, self.log)
            if self.has_table and (wanted == self.files() or Path("sim/scan.csv").exists()):
                assert Path("sim/scan.csv").read_text() == fresh["scan.csv"], self.log
        return ran

    def _change(self, random):
        kind = random.choice(["setting", "setting", "file", "file", "removal"])
        if kind == "setting":
            name = random.choice(list(CHOICES))
            value = random.choice([v for v in CHOICES[name] if v != self.settings[name]])
            self.settings[name] = value
        elif kind == "file":
            name = random.choice(list(self._files))
            self.write(name, value := 3.0 - self._files[name])
        else:
            name, value = random.choice(["cache", ".workflow", *self.files()]), None
            shutil.rmtree(Path("sim", name), ignore_errors=True)
            Path("sim", name).unlink(missing_ok=True)
        self.log.append((kind, name, value))

    def _fresh_results(self):
        """What a run gives that has no history and no cache."""
        state = json.dumps([self.settings, self._files])
        if state not in self._fresh:
            Path("fresh").mkdir()
            shutil.copy("source.h5", "fresh/a.h5")
            run(self.settings | {"inputs": ["fresh/a.h5", "b.h5"], "output": "fresh/sim"})
            results = {name: _essence(Path("fresh/sim", name)) for name in self.files()}
            if self.has_table:
                results["scan.csv"] = Path("fresh/sim/scan.csv").read_text()
            self._fresh[state] = results
            shutil.rmtree("fresh")
        return self._fresh[state]


class UnderSnakemake(Production):
    def conduct(self, wanted, kill, forced):
        """The rules that ran, or None if the run was killed as the job `kill` ended."""
        Path("Snakefile").write_text(SNAKEFILE)
        Path("settings.json").write_text(json.dumps(self.settings))
        words = [*(f"seen/{name}" for name in wanted), "--rerun-incomplete"]
        words += ["--forcerun", f"tred_{forced}"] if forced else []
        return snakemake(".", *words, "--config", f"kill={kill}", killed=KILLED)


class Killed(Exception):
    pass


class InProcess(Production):
    """Our session and jobs, with the few of Snakemake's decisions that they rely on made here."""

    _generated = 0  # when the temporary input was last made

    def conduct(self, wanted, kill, forced):
        """The rules that ran, or None if the run was killed as the job `kill` ended."""
        self._ran, self._kill = [], kill
        self._session = session.Session(load_settings(self.settings), "sim", Machine(), False)
        try:
            with patch.object(session, "warm_process", suppress):
                made_as = {Path("made/a.h5").absolute(): "made/a.h5"}.get
                self._plan = self._session.start(made_as, forced=frozenset({forced} - {None}))
            for name in wanted:
                self._see(name)
            Path("made/a.h5").unlink(missing_ok=True)
        except Killed:
            with patch.object(running, "_finish"):
                self._session.close()
            return None
        finally:
            self._session.close()
        return set(self._ran)

    def _see(self, name):
        result, _, file = name.rpartition("/")
        stage, source = MAKERS[file], self._session.results[result][0]
        made, seen = Path("sim", name), Path("seen", name)
        if source in self._session.awaited:
            self._survey(source, stage, result)
        if source not in self._session.awaited:
            self._make(f"{stage}/{result}")
        if not seen.exists() or _time(made) > _time(seen):
            seen.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(made, seen)
            self._ended("see")

    def _survey(self, source, stage, result):
        """Make the temporary input if it is older than its source, or is missing and needed."""
        outdated = _time(Path("source.h5")) > (_time(source) or self._generated)
        if outdated or (not source.exists() and self._session.is_due(stage, result)):
            source.parent.mkdir(exist_ok=True)
            shutil.copy("source.h5", source)
            self._generated = _time(source)
            self._ended("generate")
        if source.exists():
            self._session.add([source])

    def _make(self, name):
        """Run a job whose receipt is missing or whose ticket is new, after those it waits for."""
        step, layout = self._plan.step(name), self._session.layout
        if step.job.files:
            outputs = [step.job.output / file for file in step.job.files]
            is_due = _time(Path(layout.ticket(name))) > min(map(_time, outputs))
        else:
            is_due = not Path(layout.receipt(name)).exists()
        if not is_due:
            return
        for stage, names in step.waits_for.items():
            for earlier in names:
                is_result = stage in MAKERS.values()
                self._make(f"{stage}/{name.partition('/')[2]}" if is_result else earlier)
        perform(self._plan, name)
        if not step.job.files:
            Path(layout.receipt(name)).parent.mkdir(parents=True, exist_ok=True)
            Path(layout.receipt(name)).touch()
        self._ended(step.job.stage)

    def _ended(self, rule):
        self._ran.append(rule)
        if self._kill in (len(self._ran), rule):
            raise Killed


def _time(path):
    return os.stat(path).st_mtime_ns if path.exists() else 0


def _essence(path):
    """A result file without what differs between any two runs: paths, times and costs."""
    if path.suffix == ".json":
        summary = json.loads(path.read_text())
        settings = summary["settings"] | {"output": None}
        return [settings, *(summary[name] for name in ("key", "input_digest", "hits", "electrons"))]
    with h5py.File(path) as file:
        table = "photoelectrons" if path.stem == "light" else path.stem
        return file.attrs["key"], file[table][:].tobytes()
