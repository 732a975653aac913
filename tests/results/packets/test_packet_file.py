"""The packets job on hits that the tests make up."""

import re

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from larpix.format import hdf5format

from tests.larnd import decoder, real_files, small_files, small_layout
from tests.support import segment, write_segments
from tred_stages.detector.model import Electronics
from tred_stages.formats.larndsim.layout import ADDRESS
from tred_stages.formats.larndsim.output import read_larnd_hits
from tred_stages.formats.larndsim.packets import FORMATS
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import resolve
from tred_stages.results.folder import packet_advice, packet_notices
from tred_stages.results.hits import MEASURED, SOURCE, hit_table, write_hits
from tred_stages.results.packets import stream
from tred_stages.results.packets.sources import list_sources, no_sources
from tred_stages.settings.load import load_settings
from tred_stages.store.job import Job
from tred_stages.workflow.run.execute import execute

GROUPS = [1, 2, 5, 7]  # of the small detector


def export(folder, source, hits, truth=None, settings=(), files=None):
    """Every dataset of the packets file, and the table of `hits`: (event, tpc, iy, iz, t, adc)."""
    files = files or small_files(folder)
    setup = resolve(load_settings(files, {"export.truth": truth is not None}, dict(settings)))
    if isinstance(source, list):
        source = write_segments(folder / "input.h5", source)
    event, tpc, iy, iz, t, adc = np.array(hits, float).reshape(-1, 6).T
    columns = dict(zip(MEASURED, (event, tpc, iy, iz, t, t * 0, adc), strict=True))
    table = hit_table(columns, setup.detector)
    sources = (
        None if truth is None else [np.array([(*row[:3], 0, row[3]) for row in truth], SOURCE)]
    )
    write_hits(folder / "hits.h5", [table], sources, {"settings": {}, "versions": {}, "key": "k"})
    execute(Job(stage="packets", key="p", output=folder, source=source), setup)
    with h5py.File(folder / "packets.h5") as file:
        return {name: file[name][:] for name in file if name != "_header"}, table


def kinds(packets):
    """The packets' types, after the timestamps that open the file."""
    types = packets["packet_type"]
    return types[(types != 4).argmax() - 1 :].tolist()


def born(*times):
    return [segment((1, 0, 0), t0=t0, event=event) for event, t0 in enumerate(times)]


def random_hits(starts, each=40):
    random = np.random.default_rng(1)
    return [
        (event, *random.integers([4, 16, 16]), start + random.integers(21, 2000) / 10, adc)
        for event, start in enumerate(starts)
        for adc in random.integers(256, size=each)
    ]


def unwrapped(packets):
    """Cycles since the start, by counting each io group's syncs as ndlar_flow does."""
    cycles = packets["timestamp"].astype(np.int64)
    for group in np.unique(packets["io_group"]):
        own = packets["io_group"] == group
        syncs = packets["packet_type"][own] == 6
        cycles[own] += 10**7 * (syncs.cumsum() - syncs)
    return cycles


def triggered_events(found, window=2000):
    """The event numbers of the hits within `window` cycles of each trigger on io group 1."""
    packets = found["packets"]
    cycles, is_hit = unwrapped(packets), packets["packet_type"] == 0
    triggers = cycles[(packets["packet_type"] == 7) & (packets["io_group"] == 1)]
    events = found["mc_packets_assn"]["event_ids"][:, 0]
    return [events[is_hit & (cycles >= t) & (cycles <= t + window)].tolist() for t in triggers]


def test_larpix_control_reads_each_hit_back_where_and_when_it_was(tmp_path):
    starts = [0, 1.2e6, 6e6]
    found, hits = export(tmp_path, born(*starts), random_hits(starts))
    read = hdf5format.from_file(str(tmp_path / "packets.h5"), "2.4", load_configs=True)["packets"]
    assert len(read) == len(found["packets"]) == len(found["mc_packets_assn"])
    assert sorted(found["hit_rows"][found["hit_rows"] >= 0]) == list(range(len(hits)))
    decode = decoder(small_files(tmp_path))
    for packet, row in zip(read, found["hit_rows"], strict=True):
        if packet.packet_type == 4:
            second = packet.timestamp
        elif packet.packet_type == 6:
            assert (packet.sync_type, packet.timestamp) == (b"S", 10**7)
        elif packet.packet_type == 7:
            assert packet.trigger_type == b"\x02"
        else:
            hit = hits[row]
            assert packet.has_valid_parity()
            assert packet.dataword == hit["adc"]
            assert second * 1e6 + packet.timestamp / 10 == pytest.approx(hit["t"] - 2, abs=1e-6)
            where = decode(packet.io_group, packet.io_channel, packet.chip_id, packet.channel_id)
            assert where == pytest.approx([(-10, 10)[hit["tpc"] % 2], hit["y"], hit["z"]])


def test_hit_packets_equal_larnd_sims_byte_for_byte(data):
    with h5py.File(data / "larndsim_output" / "singlecube_muonshower.h5") as file:
        theirs = file["packets"][:]
    theirs = theirs[theirs["packet_type"] == 0]
    names = ("io_group", "io_channel", "chip_id", "channel_id")
    addresses = np.rec.fromarrays([theirs[name] for name in names], dtype=ADDRESS)
    ours = FORMATS[2].hits(addresses, theirs["timestamp"], theirs["dataword"])
    assert ours.dtype == theirs.dtype
    assert ours.tobytes() == theirs.tobytes()


def test_hits_around_the_clocks_restart_keep_their_order_and_event(tmp_path):
    times = [999_990.0, 1_000_001.9, 1_000_002.0, 1_000_002.1, 1_000_100.0]
    hits = [(0, 3 - n % 4, n, n, t, 100 + n) for n, t in enumerate(times)]
    found, _ = export(tmp_path, born(999_950.0), hits)
    packets = found["packets"]
    assert kinds(packets) == [4, 7, *[4, 0] * 2, *[4, 6] * 4, *[4, 0] * 3]
    assert packets["timestamp"][packets["packet_type"] == 4][-10:].tolist() == [0] * 3 + [1] * 7
    assert packets["io_group"][packets["packet_type"] == 6].tolist() == GROUPS
    of_hits = packets[packets["packet_type"] == 0]
    assert of_hits["timestamp"].tolist() == [9_999_880, 9_999_999, 0, 1, 980]
    assert of_hits["dataword"].tolist() == [100, 101, 102, 103, 104]
    assert triggered_events(found) == [[0] * 5]
    assert "1 of 1 events do not begin" in packet_notices(tmp_path)[0]


def test_spills_keep_their_times_and_are_triggered_at_their_start(tmp_path):
    starts = [1.2e6 * spill for spill in (999, 0, 5, 1)]
    found, hits = export(tmp_path, born(*np.add(starts, 3.7)), random_hits(starts))
    packets, rows = found["packets"], found["hit_rows"]
    cycles = unwrapped(packets)
    assert cycles[packets["packet_type"] == 7].tolist() == sorted(10 * t for t in starts)
    np.testing.assert_allclose(cycles[rows >= 0] / 10, hits["t"][rows[rows >= 0]] - 2, rtol=1e-15)
    assert (np.diff(cycles[packets["packet_type"] != 4]) >= 0).all()
    assert (packets["packet_type"] == 6).sum() == 1198 * len(GROUPS)
    assert triggered_events(found) == [[event] * 40 for event in (1, 3, 2, 0)]
    assert packet_notices(tmp_path) == []


def test_separate_events_are_spaced_and_a_late_hit_waits_its_turn(tmp_path):
    late = (0, 0, 0, 0, 1_020_002.0, 9)
    found, _ = export(tmp_path, born(*[0.0] * 12), [late, *random_hits([0] * 11, each=3)])
    packets, cycles = found["packets"], unwrapped(found["packets"])
    assert cycles[packets["packet_type"] == 7].tolist() == [500_000 + 10**6 * n for n in range(12)]
    assert triggered_events(found) == [*([event] * 3 for event in range(11)), []]
    assert cycles[packets["packet_type"] == 0][-1] == 10_700_000


@pytest.mark.parametrize(
    ("kind", "t0", "triggers"), [("separate", 6e5, [5 * 10**5]), ("spills", 0.0, [0])]
)
def test_the_kind_of_events_can_be_given(tmp_path, kind, t0, triggers):
    found, _ = export(tmp_path, born(t0), [], settings={"export.events": kind})
    assert found["packets"]["timestamp"][found["packets"]["packet_type"] == 7].tolist() == triggers


def test_negative_and_far_off_times_are_kept_with_a_notice(tmp_path):
    hits = [(0, 0, 0, 0, 1.9, 1), (1, 0, 0, 0, 1.2e12 + 12, 2)]
    found, _ = export(tmp_path, born(0.0, 1.2e12), hits)
    packets = found["packets"]
    dated = np.where(packets["packet_type"] == 4, packets["timestamp"], 0)
    times = np.maximum.accumulate(dated) * 10**7 + packets["timestamp"]
    assert times[packets["packet_type"] == 0].tolist() == [10**7 - 1, 12 * 10**12 + 10**7 + 100]
    assert len(kinds(packets)) < 30
    lead, silence = packet_notices(tmp_path)
    assert "1 s later" in lead
    assert "1 long silences" in silence


def test_a_hit_without_a_channel_is_counted(tmp_path):
    chips = small_layout()["tile_chip_to_io"] | {1: {11: 1001}}
    files = small_files(tmp_path, layout={"tile_chip_to_io": chips})
    found, _ = export(tmp_path, born(0.0), [(0, 0, 0, 9, 5, 1), (0, 0, 0, 1, 6, 2)], files=files)
    assert found["hit_rows"].max() == found["hit_rows"][-1] == 1
    assert "1 hits are on pixels without a channel" in packet_notices(tmp_path)[0]


def test_the_largest_sources_are_listed_and_the_rest_reported(tmp_path):
    rows = [
        segment((1, 0, 0)) | {"segment_id": 50 + n, "traj_id": 0, "file_traj_id": trajectory}
        for n, trajectory in enumerate([7, 8, 8, 9, 8])
    ]
    shares = [(0, 0, 0.6), (0, 1, 0.4), (0, 2, 0.2), (0, 4, 0.1), (0, 3, -0.3), (1, 3, 1.0)]
    truth = [(hit, row, 50 + row, fraction) for hit, row, fraction in shares]
    hits = [(0, 0, 0, 0, 90, 1), (0, 1, 0, 0, 10, 1)]
    found, _ = export(tmp_path, rows, hits, truth, {"export.sources": 3})
    markers = found["mc_packets_assn"][found["hit_rows"] < 0]
    early, late = found["mc_packets_assn"][found["hit_rows"] >= 0]
    assert late["segment_ids"].tolist() == [50, 51, 53]
    assert late["fraction"] == pytest.approx([0.6, 0.4, -0.3])
    assert late["file_traj_ids"].tolist() == [8, 7, 9]
    assert late["fraction_traj"] == pytest.approx([0.7, 0.6, -0.3])
    assert [part.tolist() for part in early] == [
        [0],
        [53, -1, -1],
        [1, 0, 0],
        [9, -1, -1],
        [1, 0, 0],
    ]
    assert all(row["event_ids"] == 0 and (row["segment_ids"] == -1).all() for row in markers)
    (notice,) = packet_notices(tmp_path)
    assert "1 hits have more sources than the 3 of export.sources, up to 5" in notice
    assert "at most 0.3 of a hit" in notice


@given(
    st.lists(st.tuples(st.integers(0, 3), st.floats(-9, 9, width=32)), max_size=30),
    st.integers(1, 5),
)
def test_sources_are_those_that_plain_sorting_picks(pairs, width):
    truth = np.zeros(len(pairs), SOURCE)
    truth["hit"], truth["fraction"] = np.reshape(pairs, (-1, 2)).T
    rows = no_sources(4, width)
    cut = list_sources(rows, truth["hit"], truth, np.full(len(pairs), -1))
    for packet, row in enumerate(rows):
        own = sorted((f for p, f in pairs if p == packet), key=abs, reverse=True)
        assert row["fraction"][row["segment_ids"] == 0].tolist() == sorted(own[:width])[::-1]
        assert cut[packet] == pytest.approx(sum(map(abs, own[width:])))
    assert (rows["file_traj_ids"] == -1).all()


def test_the_size_of_slices_changes_nothing(tmp_path, monkeypatch):
    starts = [2.4e6, 0, 1.2e6]
    hits = random_hits(starts)
    truth = [(hit, row, row, 1 / (1 + row + hit)) for hit in range(120) for row in range(hit % 4)]
    whole, _ = export(tmp_path, born(*starts), hits, truth)
    monkeypatch.setattr(stream, "SLICE_BYTES", 3000)
    monkeypatch.setattr(stream, "_SLICE_ROWS", 17)
    sliced, _ = export(tmp_path, born(*starts), hits, truth)
    assert (whole["mc_packets_assn"]["fraction"] > 0).sum() == len(truth)
    for name, rows in whole.items():
        np.testing.assert_array_equal(sliced[name], rows)


def test_a_larnd_sim_output_keeps_its_tables_constants_and_event_times(data, tmp_path):
    source = data / "larndsim_output" / "singlecube_small.h5"
    files, settings = real_files(data, "singlecube"), {"transport.lifetime": 2600}
    found, _ = export(tmp_path, source, [], settings=settings, files=files)
    with h5py.File(source) as theirs, h5py.File(tmp_path / "packets.h5") as ours:
        for name in ("trajectories", "vertices", "mc_stack"):
            np.testing.assert_array_equal(found[name], theirs[name][:])
        for name in ("packets", "messages", "configs"):
            assert ours[name].dtype == theirs[name].dtype
        for name in ("vdrift", "lifetime", "long_diff", "tran_diff", "drift_length"):
            assert ours["configs"].attrs[name] == pytest.approx(theirs["configs"].attrs[name])
        assert ours["segments"].attrs["zbeam"]
        triggers = [
            p["timestamp"][p["packet_type"] == 7] for p in (f["packets"][:] for f in (ours, theirs))
        ]
    # larnd-sim rounds down, and has no trigger for an event without hits.
    assert np.abs(np.subtract.outer(*(t.astype(int) for t in triggers))).min(0).max() <= 1


@pytest.mark.parametrize(("t0", "times"), [(0.0, [5e4, 1.5e5, 2.5e5]), (1.2e6, [0, 1.2e6, 2.4e6])])
def test_vertices_and_interactions_get_their_events_times(tmp_path, t0, times):
    source = write_segments(tmp_path / "input.h5", born(0.0, t0))
    with h5py.File(source, "a") as file:
        file["vertices"] = np.rec.fromarrays(
            [[0, 1, 2], np.arange(3) * t0], names="event_id,t_event"
        )
        file["mc_hdr"] = np.rec.fromarrays([[2, 1], [7.0, 8.0]], names="event_id,Enu")
    found, _ = export(tmp_path, source, [])
    assert found["vertices"]["t_event"].tolist() == times
    assert found["mc_hdr"].tolist() == [(2, 7, times[2]), (1, 8, times[1])]


@pytest.mark.parametrize("name", ["singlecube_small", "singlecube_muonshower"])
def test_segments_are_filled_in_as_larnd_sim_fills_them(data, tmp_path, name):
    filled = ("t", "t_start", "t_end", "long_diff", "tran_diff", "n_electrons", "pixel_plane")
    with h5py.File(data / "larndsim_output" / f"{name}.h5") as file:
        theirs = file["segments"][:]
    blank = theirs.copy()
    for field in filled:
        blank[field] = 0
    with h5py.File(tmp_path / "blank.h5", "w") as file:
        file["segments"] = blank
    settings = {"transport.lifetime": 2600, "transport.skip_pdg": []}
    files = real_files(data, "singlecube")
    ours = export(tmp_path, tmp_path / "blank.h5", [], None, settings, files)[0]["segments"]
    assert ours.dtype == theirs.dtype
    inside = theirs["pixel_plane"] == 0
    assert inside.mean() > 0.9
    for field in theirs.dtype.names:
        # Their electrons are rounded down from float32.
        error = 1 if field == "n_electrons" else 1e-4 * (field in filled)
        rows = inside if field in filled[:-1] else ...
        np.testing.assert_allclose(ours[field][rows], theirs[field][rows], 0, error, err_msg=field)


@pytest.mark.parametrize(
    ("model", "escape"),
    [("birks", 0.8 / (1 + 0.0486 * 2.1 / 0.69)), ("box", np.log(0.93 + 0.63) / 0.63)],
)
def test_arrival_times_count_from_the_spill_and_electrons_follow_the_settings(
    tmp_path, model, escape
):
    rows = [
        segment((-6, 0, 0), (-8, 0, 0), t0=1.2e6 + 7, event=1),
        segment((5, 0, 50), t0=2.4e6 + 1, event=2, pdg=2112),
        segment((5, 0, 20), t0=2.4e6, event=2),
        segment((6, 0, 2), (6, 0, 8), t0=2.4e6, event=2),
        segment((5, 0, 0), t0=1e20, event=3),
    ]
    settings = {"drift_speed": 0.1, "lifetime": 100, "recombination": model}
    found = export(tmp_path, rows, [], settings={"transport": settings})[0]["segments"]
    assert found["pixel_plane"].tolist() == [0, 3, 0xBEEF, 0xBEEF, 1]
    assert found["t"] == pytest.approx([37, 51, 0, 40, 0])
    assert (found["t_start"][0], found["t_end"][0]) == pytest.approx((27, 47))
    kept = np.array([np.exp(-0.3), 0, 1, np.exp(-0.4), 0])
    assert found["n_electrons"] == pytest.approx(kept * escape / 23.6e-6, rel=2e-4)
    assert found["long_diff"][0] == pytest.approx((2 * 4e-6 * 30) ** 0.5)
    assert found["tran_diff"][0] == pytest.approx((2 * 8.8e-6 * 30) ** 0.5)
    assert found["segment_id"].tolist() == list(range(5))
    assert found["t0"].tolist() == [row["t0"] for row in rows]


def test_an_old_files_birth_times_move_to_t0(tmp_path):
    row = segment((-6, 0, 0), t0=3.0)
    row["t"] = row.pop("t0")
    found = export(tmp_path, [row], [], settings={"transport.drift_speed": 0.1})[0]["segments"]
    assert (found["t0"][0], found["t"][0]) == pytest.approx((3, 43))


def test_every_packet_has_its_event_and_an_io_group(tmp_path):
    events = [4_000_001_000, 4_000_001_002, 4_000_001_007]
    rows = [segment((1, 0, 0), t0=1.2e6 * n, event=event) for n, event in enumerate(events)]
    hits = [(events[0], 3, 0, 0, 50, 1), (events[2], 3, 0, 0, 2.4e6 + 50, 1)]
    found, _ = export(tmp_path, rows, hits)
    packets, owners = found["packets"], found["mc_packets_assn"]["event_ids"][:, 0]
    expected = [[4, 7, 4, 0], [*[4, 6] * 4, 4, 7], [*[4, 6] * 4, 4, 7, 4, 0]]
    assert [kinds(packets[owners == event]) for event in events] == expected
    assert (np.diff(owners) >= 0).all()
    assert set(packets["io_group"][packets["packet_type"] == 7]) == {1}


def test_each_new_hit_time_has_a_timestamp_on_the_hits_own_io_group(tmp_path):
    places = [(0, 0, 50), (0, 1, 50), (3, 0, 50), (3, 0, 60)]
    hits = [(0, tpc, iy, 0, 2.4e6 + t, 1) for tpc, iy, t in places]
    packets = export(tmp_path, born(2.4e6), hits)[0]["packets"][-7:]
    assert packets["packet_type"].tolist() == [4, 0, 0, 4, 0, 4, 0]
    assert packets["io_group"].tolist() == [1, 1, 1, 5, 5, 5, 5]
    assert packets["timestamp"][packets["packet_type"] == 4].tolist() == [2, 2, 2]


@pytest.mark.parametrize(("t0", "groups"), [(0.0, [1, 5]), (2.4e6, GROUPS)])
def test_every_io_group_of_a_quiet_file_tells_ndlar_flow_its_first_second(tmp_path, t0, groups):
    packets = export(tmp_path, born(t0), [(0, 3, 0, 0, t0 + 50, 1)])[0]["packets"]
    assert np.unique(packets["io_group"]).tolist() == groups
    for group in groups:
        own = packets[packets["io_group"] == group]
        seconds = own["timestamp"][own["packet_type"] == 4]
        assert 30 < (seconds == 0).sum() < len(own)
        assert seconds.max() == (own["packet_type"] == 6).sum()


@pytest.mark.parametrize(
    ("readout", "data_type"),
    [({}, 0), ({"adc_counts": 1024, "adc_scale_factor": 1.5, "adc_offset": 40, "gain": 3}, 1)],
)
def test_the_advised_constants_decode_the_charge_by_flows_formula(tmp_path, readout, data_type):
    export(tmp_path, born(0.0), [], settings={"readout": readout})
    advice = packet_advice(tmp_path)[0]
    given = {name: float(value) for name, value in re.findall(r"(\w+): ([\d.]*\d)", advice)}
    span = (given["vref_mv"] - given["vcm_mv"]) * given["adc_scale_factor"]
    millivolts = 200 / given["adc_counts"] * span + given["vcm_mv"]
    electrons = (millivolts - given["pedestal_mv"]) / given["gain"] * 1e3
    assert electrons == pytest.approx(Electronics(**readout).decoded(200), rel=1e-5)
    assert (given["data_packet_type"], given["e_field"]) == (data_type, 0.05)
    assert "pedestal_file: ''" in advice


@pytest.mark.parametrize(("config", "cycle"), [("larnd-sim-2024", 480), ("larnd-sim-today", 500)])
def test_a_hits_timestamp_follows_the_convention(tmp_path, config, cycle):
    settings = load_settings(config).model_dump(include={"export"})
    found, _ = export(tmp_path, born(1.2e6), [(0, 0, 0, 0, 1.2e6 + 50, 1)], settings=settings)
    assert found["packets"]["timestamp"][-1] == 2 * 10**6 + cycle


def test_only_the_first_events_reach_the_packet_file(tmp_path):
    rows = [segment((1, 0, 0), event=e) | {"traj_id": 10 + n} for n, e in enumerate([8, 3, 8, 1])]
    source = write_segments(tmp_path / "input.h5", rows)
    with h5py.File(source, "a") as file:
        for name in ("vertices", "trajectories"):
            file[name] = np.rec.fromarrays([[1, 3, 8]], names="event_id")
    hits, truth = [(1, 0, 0, 0, 50, 1)], [(0, 3, 3, 1.0)]
    found, _ = export(tmp_path, source, hits, truth, {"transport.max_events": 2})
    assert found["segments"][["event_id", "segment_id"]].tolist() == [(3, 1), (1, 3)]
    assert found["vertices"]["event_id"].tolist() == found["trajectories"]["event_id"].tolist()
    assert found["vertices"]["event_id"].tolist() == [1, 3]
    assert (found["packets"]["packet_type"] == 7).sum() == 2
    assert found["mc_packets_assn"]["file_traj_ids"].max() == 13


@pytest.mark.parametrize(
    ("properties", "settings"),
    [
        ({"larpix_version": 3, "adc_counts": 1024}, {}),
        ({}, {"readout.adc_counts": 1024}),
        ({"larpix_version": 2, "adc_counts": 1024}, {"export.larpix_version": 3}),
    ],
)
def test_packets_of_larpix_v3_have_ten_bits_and_their_parity(tmp_path, properties, settings):
    hits = [(*hit[:5], 1023 - 25 * n) for n, hit in enumerate(random_hits([0]))]
    files = small_files(tmp_path, properties)
    found, table = export(tmp_path, born(0.0), hits, None, settings, files)
    with h5py.File(tmp_path / "packets.h5") as file:
        assert file["_header"].attrs["version"] == "3.0"
    packets, rows = found["packets"], found["hit_rows"]
    names = [name for name, _ in hdf5format.dtypes["2.4"]["packets"]]
    assert list(packets.dtype.names) == [*names, "reset_sample_flag", "cds_flag"]
    packets, rows = packets[rows >= 0], rows[rows >= 0]
    assert packets["packet_type"].tolist() == [1] * 40
    assert packets["dataword"].tolist() == table["adc"][rows].tolist()
    for packet in packets:
        # The fields of larpix-control's Packet_v3 that are not 0.
        fields = ("packet_type", "chip_id", "channel_id", "timestamp", "dataword", "parity")
        assert sum(int(packet[name]).bit_count() for name in fields) % 2 == 1
    read = read_larnd_hits(SegmentFile(tmp_path / "packets.h5"))
    assert sorted(read["adc"]) == sorted(table["adc"])


def test_pixel_plane_follows_the_layouts_order_of_anodes(tmp_path):
    indices = {1: [2, 1], 2: [2, 2], 3: [1, 1], 4: [1, 2]}
    files = small_files(tmp_path, {"tile_map": None}, {"tile_indeces": indices})
    rows = [segment((x, 0, z)) for z in (0, 50) for x in (-5, 5)]
    found, _ = export(tmp_path, rows, [], files=files)
    assert found["segments"]["pixel_plane"].tolist() == [1, 0, 3, 2]
