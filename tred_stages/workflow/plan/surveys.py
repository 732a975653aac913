"""Surveys of inputs, remembered so that an input is read once however often it is planned."""

from __future__ import annotations

from pathlib import Path

from tred_stages.files.digests import source_digest, value_digest
from tred_stages.files.writing import write_text
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.resolve.survey import Survey, survey_input


class Surveys:
    """The surveys in a cache, and those made since."""

    def __init__(self, cache: Path) -> None:
        self._folder = cache / "surveys"
        self._new: dict[Path, Survey] = {}

    def __call__(self, file: SegmentFile, digest: str, setup: Setup) -> Survey:
        """The survey of a file whose content has this `digest`. A bad row raises here."""
        detector, shards = setup.detector, setup.settings.shards
        skipped = setup.settings.transport.skip_pdg
        boxes = [detector.name, [(tpc.low, tpc.high) for tpc in detector.tpcs]]
        code = source_digest("tred_stages.resolve.survey")
        rows = [digest, file.path.suffixes, vars(file.selection), skipped]
        key = value_digest([*rows, shards, boxes, code])
        path = self._folder / key
        if path not in self._new:
            try:
                return _checked(path.read_text(encoding="utf-8"))
            except (OSError, ValueError):
                self._new[path] = survey_input(file, shards, detector, skipped)
        return self._new[path]

    def save(self) -> None:
        """Keep the new surveys for later runs."""
        for path, survey in self._new.items():
            text = survey.model_dump_json()
            write_text(path, f"{value_digest(text)} {text}")


def _checked(content: str) -> Survey:
    """The survey in a file's `content`, if its digest holds. An altered survey could lose rows."""
    digest, _, text = content.partition(" ")
    if value_digest(text) != digest:
        raise ValueError("altered")
    return Survey.model_validate_json(text)
