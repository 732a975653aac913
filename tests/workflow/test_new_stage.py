"""A side stage takes a script, a rule and one row, as docs/architecture.md says."""

import os
import shutil
import subprocess
import sys

from pytest import approx

from tests.support import ROOT
from tests.workflow.support import options, small
from tred_stages import read_summary
from tred_stages.store.reader import Store

SCRIPT = """
def run(work):
    electrons = work.stores["transport"].read("0/pieces/electrons")
    work.writer.append("total", electrons.sum(keepdims=True))
"""
ROW = '    Stage("tally", reads=("transport",), collected=True),\n'


def test_a_side_stage_is_planned_run_cached_and_summarised(tmp_path):
    copy = tmp_path / "copy"
    for folder in ("tred_stages", "workflow", "config"):
        shutil.copytree(ROOT / folder, copy / folder)
    shutil.copy(ROOT / "Snakefile", copy)
    (copy / "tred_stages/stages/tally.py").write_text(SCRIPT)
    rule = (ROOT / "workflow/rules/readout.smk").read_text().replace("readout", "tally")
    (copy / "workflow/rules/tally.smk").write_text(rule)
    table = copy / "tred_stages/store/stages.py"
    table.write_text(table.read_text().replace('    Stage("collect"', ROW + '    Stage("collect"'))

    def run(*more):
        command = [sys.executable, "-P", "-m", "tred_stages", "run", *options(small(tmp_path))]
        env = os.environ | {"PYTHONPATH": str(copy)}
        return subprocess.run([*command, *more], env=env, check=True, capture_output=True).stdout

    run()
    summary = read_summary(tmp_path / "out/a")
    (store,) = summary["stores"]["tally"]
    assert Store(tmp_path / "out/a" / store).read("total") == approx(
        [summary["electrons"]["arrived"]]
    )
    assert "tally" in summary["stages"]
    assert b"tally:     1 job" not in run("-n", "--set", "readout.threshold=9000")
    assert b"tally:     1 job to run" in run("-n", "--set", "transport.lifetime=900")
