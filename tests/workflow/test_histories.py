"""Whatever has happened to a production, its results are those of a fresh run.

For a longer search, set TRED_HISTORIES and TRED_SNAKEMAKE_HISTORIES to the numbers of histories.
"""

import os
from pathlib import Path
from random import Random

import pytest

from tests.workflow.histories import InProcess, UnderSnakemake
from tred_stages.store import keys

SEARCH = [(InProcess, seed) for seed in range(int(os.environ.get("TRED_HISTORIES", 2)))]
SEARCH += [(UnderSnakemake, n) for n in range(int(os.environ.get("TRED_SNAKEMAKE_HISTORIES", 0)))]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("conductor", "seed"), SEARCH)
def test_a_random_history_ends_in_the_results_of_a_fresh_run(conductor, seed):
    conductor().live(Random(seed), steps=5)


def test_a_temporary_input_is_made_again_only_for_an_outdated_result():
    production = UnderSnakemake()
    wanted = ["a/summary.json", "a/packets.h5"]
    assert production.ask(wanted, kill="see") is None
    assert production.ask(wanted) == {"see"}
    Path("made/a.h5").unlink(missing_ok=True)
    production.write("thresholds.npz", 2.0)
    ran = production.ask(["a/summary.json"])
    assert ran == {"generate", "tred_survey", "tred_readout", "tred_collect", "see"}
    assert not [*Path().glob("made/*"), *Path().glob("sim/a/packets.h5")]
    assert production.ask(["a/summary.json"]) == set()  # No one asks for the missing packets.
    assert production.ask(wanted) >= {"generate", "tred_packets", "see"}


def test_a_temporary_inputs_results_follow_the_code_and_not_the_memory(monkeypatch):
    production = InProcess()
    production.ask(["a/hits.h5"])
    production.settings["memory_gb"] = 8
    assert production.ask(["a/hits.h5"]) == set()
    digest = keys.code_digest
    monkeypatch.setattr(
        keys, "code_digest", lambda s, *more: digest(s, *more) + "!" * (s == "readout")
    )
    assert production.conduct(["a/hits.h5"], None, None) == {
        "generate",
        "readout",
        "collect",
        "see",
    }


def test_the_table_of_variations_lists_a_temporary_input_that_has_gone():
    production = InProcess()
    production.settings |= {"variations": {"dim": {"readout.gain": 3.6}}, "export.packets": False}
    production.ask(production.files())
    production.write("b.h5", 2.0)
    assert "generate" not in production.ask(production.files())
