import shutil

import numpy as np
import pytest
import zarr

from tred_stages import InputError
from tred_stages.store import writer
from tred_stages.store.reader import DamagedStoreError, Store

ROWS = np.arange(300.0).reshape(100, 3)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "CHUNK_BYTES", 24 * 16)
    with writer.StoreWriter(tmp_path / "a.zarr") as store:
        for part in np.split(ROWS, [7, 7, 60]):
            store.append("table/rows", part, units="cm")
        store.finish({"stage": "transport"})
    return store.path


def test_rows_come_back_across_chunks_and_through_plain_zarr(path):
    assert np.array_equal(Store(path).read("table/rows", 10, 70), ROWS[10:70])
    assert np.array_equal(zarr.open(path, mode="r")["table/rows"][:], ROWS)


def test_the_parts_come_back_as_they_were_written(path):
    assert list(Store(path).chunks("table/rows")) == [(0, 7), (7, 60), (60, 100)]


@pytest.mark.parametrize("kind", ["?", "u2", ">i8", "f4", "c16"])
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (40,)])
def test_plain_zarr_reads_any_type_and_shape(path, kind, shape):
    rows = np.arange(np.prod(shape)).reshape(shape).astype(kind)
    with writer.StoreWriter(path.with_name("b.zarr")) as store:
        store.append("rows", rows)
        store.finish({"stage": "transport"})
    assert np.array_equal(zarr.open(store.path, mode="r")["rows"][:], rows)
    assert np.array_equal(Store(store.path).read("rows"), rows)


def test_a_missing_chunk_is_not_read_as_zeros(path):
    (path / "table/rows/c/2/0").unlink()
    with pytest.raises(DamagedStoreError, match="c/2/0 is missing"):
        Store(path).read("table/rows")


def test_an_unfinished_store_leaves_nothing(tmp_path):
    with writer.StoreWriter(tmp_path / "a.zarr") as store:
        store.append("rows", ROWS)
    assert list(tmp_path.iterdir()) == []


def test_a_store_that_loses_a_file_in_the_making_never_gets_its_name(tmp_path):
    with writer.StoreWriter(tmp_path / "a.zarr") as store:
        store.append("rows", ROWS)
        store.close_arrays()
        next(tmp_path.glob(".*/rows/c/0/0")).unlink()
        with pytest.raises(InputError, match="rows/c/0/0 was removed"):
            store.finish({"stage": "transport"})
    assert list(tmp_path.iterdir()) == []


def test_a_second_writer_of_a_store_leaves_the_first_whole(path):
    with writer.StoreWriter(path) as store:
        store.append("table/rows", ROWS)
        store.finish({"stage": "transport"})
    Store(path).verify()
    assert list(path.parent.iterdir()) == [path]


def test_only_a_damaged_store_in_a_cache_is_moved(path, tmp_path):
    cached = shutil.copytree(path, tmp_path / f"transport/{'0' * 20}-0.zarr")
    for store in (path, cached):
        (store / "table/rows/zarr.json").write_text("{}")
        with pytest.raises(DamagedStoreError, match=r"zarr\.json has changed"):
            Store(store).rows("table/rows")
    assert (path.exists(), cached.exists()) == (True, False)


def test_a_newer_store_is_refused_and_left_alone(path, tmp_path):
    cached = shutil.copytree(path, tmp_path / f"transport/{'0' * 20}-0.zarr")
    zarr.open_group(cached).attrs["format_version"] = 3
    with pytest.raises(InputError, match=r"store format 3 is newer.*upgrade"):
        Store(cached)
    assert cached.exists()
