import shutil
from pathlib import Path

import h5py
import pytest

from tests.larnd import real_files, small_files
from tests.support import QUICK, run_in_process, segment, write_segments
from tred_stages.errors import InputError
from tred_stages.studies.runner import run_study


def study_of(data, folder, settings, name="singlecube_muonshower"):
    given = real_files(data, "singlecube") | {"transport.lifetime": 2600, "device": "cpu"}
    source = data / "larndsim_output" / f"{name}.h5"
    return run_study("larnd-sim", folder, given | settings, input=source, quick=True)


@pytest.fixture(scope="module")
def shower(data, tmp_path_factory):
    table = {"file": data / "response" / "response_44.npy", "tick": 0.1, "bin_size": 0.04434}
    return study_of(data, tmp_path_factory.mktemp("shower"), {"response": table | {"plane": 1.3}})


def test_electrons_channels_and_charge_agree_with_larnd_sim(shower):
    assert not any("was simulated with" in notice for notice in shower["notices"])
    assert shower["electrons"]["segments"] > 2000
    assert shower["electrons"]["largest_difference"] < 2
    assert shower["channels"]["shared_fraction"] >= 0.9
    assert shower["charge"]["ratio"] == pytest.approx(1, abs=0.05)
    assert shower["hits"]["reference"] == sum(shower["adc"]["reference"]) == 1451


@pytest.mark.parametrize(("name", "hits"), [("mips", 229), ("anode_proton", 196.6)])
def test_like_for_like_hits_agree_within_2_percent_and_their_charge_within_07(
    data, tmp_path, name, hits
):
    source = data / "larndsim_reference" / f"{name}.h5"
    result = run_study("larnd-sim", tmp_path, {"device": "cpu"}, input=source, quick=True)
    assert (result["hits"]["reference"], result["notices"]) == (hits, [])
    for compared in (result, result["noise_off"]):
        assert compared["hits"]["ratio"] == pytest.approx(1, abs=0.02)
        assert compared["charge"]["ratio"] == pytest.approx(1, abs=0.007)
        assert compared["time_offset"]["median"] == pytest.approx(0, abs=0.05)
    assert result["electrons"]["largest_difference"] < 2
    assert result["net_charge"]["rms"] < 0.012


def test_a_reference_that_lacks_a_part_is_refused(data, tmp_path):
    source = Path(shutil.copyfile(data / "larndsim_reference/mips.h5", tmp_path / "mips.h5"))
    with h5py.File(source, "a") as file:
        del file["waveforms"]
    with pytest.raises(InputError, match="needs rows in the dataset 'waveforms'"):
        run_study("larnd-sim", tmp_path, input=source)


def test_other_constants_than_the_files_are_pointed_out(data, tmp_path):
    result = study_of(data, tmp_path, QUICK | {"transport.lifetime": 2200}, "singlecube_small")
    assert result["notices"][0].endswith("was simulated with lifetime = 2600, not our 2200")
    assert result["electrons"]["largest_difference"] > 2


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """Settings, and our own packets of two spills under the stem that fixed their noise."""
    folder = tmp_path_factory.mktemp("own")
    rows = [
        segment((-8, -1, -1), (-7, -1, 1), energy=5.0) | {"n_electrons": 0},
        segment((6, 1, 49), (7, 2, 50), energy=4.0, event=3, t0=3.6e6) | {"n_electrons": 0},
    ]
    settings = QUICK | small_files(folder) | {"device": "cpu"}
    source = write_segments(folder / "packets.h5", rows)
    run_in_process(settings, {"inputs": source, "output": folder, "export.packets": True})
    return settings, folder / "packets" / "packets.h5"


def test_our_own_packets_agree_exactly(own, tmp_path):
    result = run_study("larnd-sim", tmp_path, own[0], input=own[1])
    assert result["hits"]["ratio"] == result["charge"]["ratio"] == 1
    assert result["channels"]["shared_of_either"] == 1
    assert result["time_offset"]["quartiles"] == pytest.approx([0, 0], abs=1e-6)
    assert result["adc"]["ours"] == result["adc"]["reference"]
    assert result["other_seed"]["adc"]["reference"] != result["adc"]["ours"]
    assert (tmp_path / "larnd-sim.png").stat().st_size > 10_000


def test_old_files_give_events_by_their_segments(own, tmp_path):
    old = tmp_path / "packets.h5"
    old.write_bytes(own[1].read_bytes())
    with h5py.File(old, "a") as file:
        rows = file.pop("mc_packets_assn")["event_ids"].clip(max=1)
        file["mc_packets_assn"] = rows.view([("track_ids", "i8", (1,))])[:, 0]
    result = run_study("larnd-sim", tmp_path, own[0], input=old, quick=True)
    assert result["channels"]["shared_of_either"] == 1


def test_what_the_study_lacks_is_named(own, tmp_path):
    settings, packets = own
    with pytest.raises(InputError, match="needs --input"):
        run_study("larnd-sim", tmp_path, settings)
    with pytest.raises(InputError, match=r"needs detector\.layout"):
        run_study("larnd-sim", tmp_path, QUICK, input=packets)
    other = small_files(tmp_path, {"module_to_io_groups": {1: [1, 2], 2: [3, 4]}})
    with pytest.raises(InputError, match=r"on channels that detector\.layout does not have"):
        run_study("larnd-sim", tmp_path, settings, other, input=packets)
