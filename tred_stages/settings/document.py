"""`config/config.yaml` and `docs/settings.md`, made from the schema: `make settings`."""

import json
from pathlib import Path

from tred_stages.settings.continuous import PRESET_ELECTRONICS
from tred_stages.settings.model import Settings
from tred_stages.settings.schema import GRID_OPTIONS, all_settings, flatten

_CONFIG_HEAD = """\
# Every setting, with its default. Plain `snakemake` reads this file; to use a copy of it, give
# `tred-stages run -c FILE`. Units: cm, µs, MeV, kV/cm, electrons.
"""
_PAGE_HEAD = """\
# Settings

Give settings in a YAML file (`-c FILE`, nested as in [config/config.yaml](../config/config.yaml))
or one at a time (`--set readout.threshold=6000`). Later sources overlay earlier ones. A relative
path in a file starts from that file's folder. `make settings` writes this page from the schema.
"""


def config_text() -> str:
    """The commented config file."""
    lines = [_CONFIG_HEAD]
    for section, rows in _sections().items():
        indent = "  " if section else ""
        if section:
            lines += ["", f"# {_about(section)}", f"{section}:"]
        for name, default, description in rows:
            # Left empty, so that a grid's option that is set in this file chooses the method.
            value = "null" if name in (*GRID_OPTIONS, "rasterize.method") else default
            if name in PRESET_ELECTRONICS:  # Left empty, so that a preset brings its own.
                value, description = "null", f"{description} Default: {default}."
            lines += [f"{indent}# {description}", f"{indent}{name.rpartition('.')[2]}: {value}"]
    return "\n".join(lines) + "\n"


def page_text() -> str:
    """The reference page."""
    lines = [_PAGE_HEAD.rstrip()]
    for section, rows in _sections().items():
        lines += ["", f"## {section}", "", _about(section)] if section else ["", "## General"]
        lines += ["", "| setting | default | meaning |", "| --- | --- | --- |"]
        lines += [f"| `{name}` | `{default}` | {meaning} |" for name, default, meaning in rows]
    return "\n".join(lines) + "\n"


def _sections() -> dict[str, list[tuple[str, str, str]]]:
    defaults = flatten(Settings().model_dump(mode="json"))
    sections: dict[str, list[tuple[str, str, str]]] = {}
    for name, field in all_settings().items():
        row = name, json.dumps(defaults[name]).strip('"'), " ".join(str(field.description).split())
        sections.setdefault(name.rpartition(".")[0], []).append(row)
    return sections


def _about(section: str) -> str:
    return str(getattr(Settings(), section).__doc__).splitlines()[0]


if __name__ == "__main__":
    Path("config/config.yaml").write_text(config_text(), encoding="utf-8")
    Path("docs/settings.md").write_text(page_text(), encoding="utf-8")
