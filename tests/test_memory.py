import weakref
from types import SimpleNamespace

import pytest
import torch

from tred_stages import devices
from tred_stages.devices import batch_budget, claim_card, job_device
from tred_stages.settings.load import load_settings
from tred_stages.sparse.stream import fitted, halves


def test_a_batch_that_does_not_fit_is_done_in_ordered_parts():
    def step(rows):
        if rows.stop - rows.start > 3:
            raise torch.OutOfMemoryError
        return list(range(rows.start, rows.stop))

    parts = [result for _, result in fitted(step, slice(5, 18), halves)]
    assert parts == [[5, 6, 7], [8, 9, 10], [11, 12, 13], [14, 15], [16, 17]]


def test_a_failed_attempt_is_freed_before_the_next():
    attempts = []

    def step(rows):
        assert all(attempt() is None for attempt in attempts)
        held = torch.zeros(1)
        attempts.append(weakref.ref(held))
        if rows.stop - rows.start > 1:
            raise torch.OutOfMemoryError

    assert len(list(fitted(step, slice(0, 4), halves))) == 4


def test_a_failed_attempt_is_freed_before_a_split_that_needs_memory():
    attempts = []

    def step(rows):
        held = torch.zeros(1)
        attempts.append(weakref.ref(held))
        if rows.stop - rows.start > 1:
            raise torch.OutOfMemoryError

    def split(rows):
        assert all(attempt() is None for attempt in attempts)
        return halves(rows)

    assert len(list(fitted(step, slice(0, 4), split))) == 4


@pytest.mark.parametrize(("error", "tries"), [(torch.OutOfMemoryError, 4), (RuntimeError, 1)])
def test_what_a_smaller_batch_cannot_cure_is_raised(error, tries):
    tried = []

    def step(rows):
        tried.append(rows)
        raise error

    with pytest.raises(error):
        list(fitted(step, slice(0, 8), halves))
    assert len(tried) == tries


@pytest.mark.parametrize(("free", "expected"), [(0.6e9, 100e6), (1.4e9, 200e6), (80e9, 500e6)])
def test_the_cuda_budget_follows_free_memory_within_memory_gb(monkeypatch, free, expected):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 81e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0.3e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0.1e9)
    settings = load_settings({"memory_gb": 4})
    assert batch_budget(settings, torch.device("cuda")) == expected
    assert batch_budget(settings, torch.device("cpu")) == settings.batch_bytes


def test_jobs_spread_over_the_cards_and_take_over_a_freed_one(tmp_path):
    claims = [claim_card("abc", tmp_path) for _ in range(5)]
    assert [number for number, _ in claims] == [0, 1, 2, 0, 1]
    claims[1][1].close()
    assert claim_card("abc", tmp_path)[0] == 1


def test_a_job_avoids_a_busy_card_unless_it_is_named(monkeypatch, tmp_path):
    chosen = []
    monkeypatch.setattr(devices.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(devices, "_own_card", devices._own_card.__wrapped__)
    monkeypatch.setattr(devices, "card_fault", lambda device: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda n: SimpleNamespace(uuid=n))
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    number, lock = devices._own_card()  # another job's
    with lock:
        assert number == 0
        assert [job_device("auto")] == chosen == [torch.device("cuda:1")]
        assert job_device("cuda:0") == torch.device("cuda:0")
        assert job_device("cpu") == torch.device("cpu")
