"""No run replaces what is not its own input's result."""

import pytest

from tests.support import few_tracks, segment, write_segments
from tests.workflow.support import plan_of, run, small
from tred_stages import InputError, read_hits, read_waveforms


def folder_for(*settings):
    return plan_of(*settings).results[0].folder


@pytest.mark.parametrize("name", ["hits.h5", "packets.h5", "report.html", "summary.json"])
def test_a_users_own_file_keeps_its_folder(tmp_path, name):
    (tmp_path / "out/a").mkdir(parents=True)
    (tmp_path / "out/a" / name).write_text("mine")
    assert folder_for(small(tmp_path)).name.startswith("a-")


def test_an_input_is_not_taken_for_a_stale_export(tmp_path):
    (tmp_path / "out/packets").mkdir(parents=True)
    run(small(tmp_path, "out/packets/packets.h5"))
    assert (tmp_path / "out/packets/packets.h5").exists()


def test_results_outlive_their_input_and_a_move(tmp_path):
    run(small(tmp_path))
    (tmp_path / "day2").mkdir()
    other = {"inputs": [write_segments(tmp_path / "day2/a.h5", few_tracks()[:1])]}
    settings = small(tmp_path) | {"output": (tmp_path / "out").rename(tmp_path / "moved")}
    assert folder_for(settings, {"inputs": [tmp_path / "day2/../a.h5"]}).name == "a"
    assert folder_for(settings, other).name.startswith("a-")
    (tmp_path / "a.h5").unlink()
    assert folder_for(settings, other).name.startswith("a-")


def test_a_result_opens_by_its_file_and_a_quiet_event_has_no_rows(tmp_path):
    write_segments(tmp_path / "a.h5", [*few_tracks(), segment((90, 0, 0), event=3)])
    run(small(tmp_path))
    assert len(read_hits(tmp_path / "out/a/hits.h5")) > 0
    assert read_waveforms(tmp_path / "out/a/hits.h5", 3)["charge"].shape == (0, 64)
    with pytest.raises(InputError, match="event 4 is not in the input"):
        read_waveforms(tmp_path / "out/a", 4)
