import shutil

import numpy as np
import pytest
import xarray
import zarr

from tests.workflow.support import chunk_of, command, plan_of, run, small, snapshot, stages
from tred_stages import InputError, read_hits, read_summary
from tred_stages.results.waveforms import read_waveforms
from tred_stages.store.reader import Store
from tred_stages.workflow.run.running import running


def stores(cache):
    return set(cache.glob("*/*.zarr"))


def test_prune_removes_only_our_own_stores_that_no_result_needs(finished, tmp_path, capsys):
    out, cache = tmp_path / "out", tmp_path / "out/cache"
    plain, annotated = sorted(cache.glob("readout/*"))
    run(finished, {"readout.threshold": 9000})
    (annotated / "notes.txt").write_text("mine")
    (cache / "readout/notes.txt").write_text("mine")
    shutil.copytree(plain, cache / "readout/mine.zarr")
    unfinished = shutil.copytree(plain, plain.with_name(f".{plain.name}.0123456789ab.part"))
    before = snapshot(out)
    listed = command(capsys, "cache", "list", out, "--all")
    assert [listed.count(state) for state in ("in use", "unused", "unfinished")] == [9, 2, 1]
    size = sum(file.stat().st_size for file in snapshot(plain))
    said = command(capsys, "cache", "prune", "-n", "-o", out)
    assert f"would remove 2 stores, {2 * size / 1000:.1f} kB" in said
    assert snapshot(out) == before
    assert "notes.txt, which tred-stages did not write" in command(capsys, "cache", "prune", out)
    gone = {p for p in before if p.is_relative_to(plain) or p.is_relative_to(unfinished)}
    assert snapshot(out).keys() == before.keys() - gone
    assert run(finished, {"readout.threshold": 9000}) == []


def test_output_folders_share_a_cache_and_prune_spares_them_all(finished, tmp_path, capsys):
    cache = (tmp_path / "out/cache").rename(tmp_path / "shared")
    first = finished | {"cache.dir": cache}
    second = first | {"output": tmp_path / "second", "seed": 1}
    with running(plan_of(first)):
        assert stages(run(second)) == {"readout", "collect"}
        assert "a run is using this cache" in command(capsys, "cache", "prune", cache, status=2)
    assert "removed 0 stores" in command(capsys, "cache", "prune", tmp_path / "out")
    shutil.rmtree(tmp_path / "second")
    assert "removed 2 stores" in command(capsys, "cache", "prune", cache)
    assert run(first) == []


def test_verify_names_a_damaged_store_and_the_next_run_rebuilds_it(finished, tmp_path, capsys):
    out = tmp_path / "out"
    assert "9 stores" in command(capsys, "cache", "verify", out)
    store = min(out.glob("cache/rasterize/*"))
    chunk_of(store).unlink()
    assert str(store) in command(capsys, "cache", "verify", "-n", out, status=1)
    assert store.exists()
    assert "set aside" in command(capsys, "cache", "verify", out, status=1)
    assert [job.output for job in run(finished)] == [store]
    assert "damaged" in command(capsys, "cache", "list", out)
    assert "removed 1 store," in command(capsys, "cache", "prune", out)
    assert "all whole" in command(capsys, "cache", "verify", out)


def test_a_folder_without_a_cache_is_refused(tmp_path, capsys):
    assert "nor a cache" in command(capsys, "cache", "prune", tmp_path, status=2)
    assert not list(tmp_path.iterdir())


def test_stores_that_are_not_kept_are_never_written(original, tmp_path):
    cache, seen = tmp_path / "out/cache", []
    settings = small(tmp_path) | {"shards": 2, "cache.keep": ["readout"]}
    run(settings, after=lambda job: seen.extend(cache.glob("*/*.zarr*")))
    assert {store.parent.name for store in seen} == {"readout"}
    assert not (cache / "convolve").exists()
    costs = read_summary(tmp_path / "out/a")["stages"]
    assert list(costs) == list(read_summary(original / "out/a")["stages"])
    assert all(0 < each["compute_s"] < each["wall_s"] for each in costs.values())
    assert [each["store_mb"] > 0 for each in costs.values()] == [False] * 4 + [True]
    assert {each["device"] for each in costs.values()} == {"cpu"}
    assert read_hits(tmp_path / "out/a").tobytes() == read_hits(original / "out/a").tobytes()
    assert run(settings) == []

    with pytest.raises(InputError, match=r"with convolve in cache\.keep"):
        read_waveforms(tmp_path / "out/a", 7)
    run(settings, {"cache.keep": ["convolve"]})
    assert read_waveforms(tmp_path / "out/a", 7)["charge"].sum() > 1e5
    assert {store.parent.name for store in stores(cache)} == {"convolve"}


def test_a_run_that_keeps_nothing_spares_the_stores_of_other_results(finished, tmp_path):
    cache = tmp_path / "out/cache"
    before = stores(cache)
    run(finished, {"output": tmp_path / "second", "cache.dir": cache, "cache.keep": [], "seed": 1})
    assert stores(cache) == before


def test_a_run_that_drops_stores_spares_those_of_a_run_under_way(tmp_path):
    cache, lean = tmp_path / "out/cache", {"output": tmp_path / "lean", "cache.keep": ["readout"]}

    def interlude(job):
        if job.stage == "convolve":
            before = stores(cache)
            run(small(tmp_path), lean, {"cache.dir": cache})
            assert stores(cache) > before

    run(small(tmp_path), after=interlude)
    assert len(stores(cache)) == 5


def test_a_scan_makes_a_dropped_store_once_for_all_its_points(tmp_path, capsys):
    run(small(tmp_path), {"cache.keep": ["readout"], "scan.seed": [1, 2]})
    jobs = [
        line.partition(":")[0] for line in capsys.readouterr().out.splitlines() if "shard" in line
    ]
    assert [job.count("convolve") for job in jobs if "collect" not in job] == [1, 0, 0]
    assert {store.parent.name for store in stores(tmp_path / "out/cache")} == {"readout"}


def test_xarray_and_zarr_read_every_array_of_every_store(original):
    trees = {
        path.parent.name: xarray.open_datatree(path, engine="zarr", consolidated=False)
        for path in original.glob("out/cache/*/*-0.zarr")
    }
    assert len(trees) == 5
    for path in original.glob("out/cache/*/*-0.zarr"):
        store = Store(path)
        arrays = [
            (n, a) for n, a in zarr.open_group(path, mode="r").members(None) if hasattr(a, "shape")
        ]
        assert arrays
        for name, array in arrays:
            assert np.array_equal(array[:], store.read(name))
            assert np.array_equal(trees[path.parent.name][name].values, store.read(name))
    assert trees["convolve"]["0/fine/data"].dims == ("block", "tick")
    hits = trees["readout"]["hits"].to_dataset().to_dataframe()
    assert sorted(hits["t"]) == sorted(read_hits(original / "out/a")["t"][: len(hits)])
