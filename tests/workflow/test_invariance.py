"""Hits, noise and all, do not depend on how the work is split."""

import numpy as np
import pytest
import torch

from tests.support import segment, write_segments
from tests.workflow.support import run, small
from tred_stages import read_hits, read_summary, read_truth
from tred_stages.settings import Settings
from tred_stages.store import writer


def crossing_tracks():
    """Five events of tracks that cross in SingleCube, at several times, with rows interleaved."""
    random = np.random.default_rng(4)
    rows = []
    for number in range(30):
        start = random.uniform((-15, -4, -4), (-5, 4, 4))
        end = start + random.normal(0, 3, 3)
        energy = 2.5 * float(np.linalg.norm(end - start))
        rows.append(segment(start, end, energy, t0=random.uniform(0, 5), event=number % 5))
    return rows


def hits_of(folder, rows, settings=()):
    write_segments(folder / "a.h5", rows)
    run(small(folder), {"response.ticks": 600}, dict(settings))
    return read_hits(folder / "out/a")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return hits_of(tmp_path_factory.mktemp("whole"), crossing_tracks())


def assert_same(hits, expected):
    fields = ["event_id", "iy", "iz", "t", "adc"]
    found, wanted = (set(table[fields].tolist()) for table in (hits, expected))
    assert len(wanted) > 100
    assert len(found & wanted) >= 0.999 * len(found | wanted)


def test_shards_change_no_hit(reference, tmp_path):
    assert_same(hits_of(tmp_path, crossing_tracks(), {"shards": 7}), reference)


def test_batches_and_chunks_change_no_hit(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(Settings, "batch_bytes", 2**21)
    monkeypatch.setattr(writer, "CHUNK_BYTES", 2**16)
    assert_same(hits_of(tmp_path, crossing_tracks()), reference)
    assert len(list(tmp_path.glob("out/cache/convolve/*/0/fine/data/c/*"))) > 3


def test_stages_in_memory_change_no_bit_in_any_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(Settings, "batch_bytes", 2**22)
    monkeypatch.setattr(writer, "CHUNK_BYTES", 2**16)
    found = []
    for keep in (Settings().cache.keep, []):
        (folder := tmp_path / str(len(keep))).mkdir()
        hits = hits_of(folder, crossing_tracks()[:10], {"cache.keep": keep, "export.truth": True})
        electrons = read_summary(folder / "out/a")["electrons"]
        found.append((hits.tobytes(), read_truth(folder / "out/a").tobytes(), electrons["induced"]))
    assert len(hits) > 50
    assert found[0] == found[1]
    assert [store.parent.name for store in folder.glob("out/cache/*/*.zarr")] == ["truth"]


def test_threads_change_no_hit(reference, tmp_path):
    threads = torch.get_num_threads()
    torch.set_num_threads(threads + 1)
    try:
        assert_same(hits_of(tmp_path, crossing_tracks()), reference)
    finally:
        torch.set_num_threads(threads)


def test_other_events_change_no_hit(reference, tmp_path):
    rows = [row for row in crossing_tracks() if row["event_id"] in (1, 4)]
    assert_same(hits_of(tmp_path, rows), reference[np.isin(reference["event_id"], (1, 4))])
