import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

from tests.support import QUICK, run_in_process, segment, write_segments
from tests.workflow.support import run, small
from tred_stages import read_hits, read_summary
from tred_stages.plots.report.page import write_report

pytestmark = pytest.mark.xdist_group("pictures")

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

# Appended to the page: acts as a user would, and leaves what it saw in the title.
PROBE = """<script>
const view = document.getElementById("view"), pictures = [view.toDataURL()];
const act = (target, event) => { target.dispatchEvent(event); pictures.push(view.toDataURL()); };
act(view, new PointerEvent("pointermove", {buttons: 1, movementX: 60}));
act(view, new WheelEvent("wheel", {deltaY: -100}));
act(view, new KeyboardEvent("keydown", {key: "ArrowUp"}));
const menu = document.getElementById("event");
menu.selectedIndex = 1;
act(menu, new Event("change"));
document.getElementById("by-particle").click();
pictures.push(view.toDataURL());
addEventListener("load", () => { document.title = JSON.stringify({
  pictures: new Set(pictures).size,
  broken: [...document.images].filter((image) => !image.naturalWidth).length,
  heading: encodeURIComponent(document.querySelector("h1").textContent),
}); });
</script>"""


@pytest.fixture(scope="module")
def page(pixel_run):
    return write_report(pixel_run[1]).read_text(encoding="utf-8")


def test_the_page_holds_the_ledger_the_hits_and_the_settings(pixel_run, page):
    for electrons in read_summary(pixel_run[1])["electrons"].values():
        assert f">{electrons:,.0f}<" in page
    scenes = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["scenes"]
    assert sum(len(scene["hits"]) for scene in scenes) == len(read_hits(pixel_run[1]))
    assert re.search(r'"given".*readout\.threshold.*6000', page)
    assert re.search(r'"detector".*transport\.lifetime.*2200', page)
    assert page.index("readout.threshold<") < page.index("Charge ledger") < page.index("seed<")
    assert 'alt="Reconstructed against true energy"' in page


def test_the_page_needs_nothing_else_and_escapes_names(page):
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
    assert "<img src=x" not in page
    assert len(page) < 500_000


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
def test_events_rotate_and_zoom_in_a_browser(pixel_run, page, tmp_path):
    (tmp_path / "page.html").write_text(page + PROBE, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    assert (seen["pictures"], seen["broken"]) == (6, 0)
    assert unquote(seen["heading"]) == pixel_run[1].name


def test_the_report_is_a_job_that_follows_its_result_even_without_hits(tmp_path):
    path = write_segments(tmp_path / "a.h5", [segment((90, 0, 0))])
    settings = QUICK | {"inputs": [path], "output": tmp_path, "export.report": True}
    assert run_in_process(settings)[-1].stage == "report"
    assert "0 hits" in (tmp_path / "a/report.html").read_text(encoding="utf-8")
    assert run_in_process(settings) == []
    run_in_process(settings, {"seed": 1, "export.report": False})
    assert not (tmp_path / "a/report.html").exists()


def test_a_report_that_runs_alone_sees_the_inputs_new_place(tmp_path):
    settings = small(tmp_path) | {"export.report": True}
    run(settings)
    (tmp_path / "new").mkdir()
    moved = {"inputs": [(tmp_path / "a.h5").rename(tmp_path / "new/a.h5")]}
    assert [job.stage for job in run(settings, moved)] == ["report"]
    page = (tmp_path / "out/a/report.html").read_text(encoding="utf-8")
    assert "new/a.h5" in page
    assert "left out" not in page
