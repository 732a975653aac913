import re
from pathlib import Path

import pytest
import typer.main
from typer.testing import CliRunner

from tred_stages.cli.main import app
from tred_stages.detector.presets import PRESETS
from tred_stages.detector.wires.presets import WIRE_PRESETS
from tred_stages.settings.load import load_settings

COMMANDS = typer.main.get_command(app).commands
PAGES = ["", *(name for name, command in COMMANDS.items() if not command.hidden)]
PAGES += [f"cache {name}" for name in COMMANDS["cache"].commands]


def help_of(page):
    done = CliRunner().invoke(app, [*page.split(), "--help"], terminal_width=78)
    assert done.exit_code == 0
    return done.output


@pytest.mark.parametrize("page", PAGES)
def test_help_has_whole_summaries_and_no_types_of_pythons(page):
    text = help_of(page)
    assert "..." not in text.partition("Commands:")[2]
    assert not re.search(r"<(list|path|int|str|float)", text)


def test_only_run_offers_a_profile_but_a_stage_still_takes_that_name_for_its_trace():
    assert [page for page in PAGES if "--profile" in help_of(page)] == ["run"]
    assert "--trace" in help_of("readout")
    assert ["--trace", "--profile"] in [parameter.opts for parameter in COMMANDS["readout"].params]


def test_run_names_every_preset_and_a_file_of_all_settings():
    text = help_of("run")
    words = re.findall(r"[\w-]+", re.sub(r"-\n +", "-", text))
    assert {*PRESETS, *WIRE_PRESETS} <= set(words)
    assert load_settings(Path(text.splitlines()[-1].strip())).detector.name == "ndlar"
