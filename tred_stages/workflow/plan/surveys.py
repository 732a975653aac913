"""Surveys of inputs, remembered so that an input is read once however often it is planned."""

from pathlib import Path

from tred_stages.files.digests import source_digest, value_digest
from tred_stages.files.writing import write_text
from tred_stages.formats.segments import SegmentFile
from tred_stages.formats.selection import Selection
from tred_stages.resolve import Setup
from tred_stages.resolve.survey import Survey, survey_input


class Surveys:
    """The surveys in a cache, and those made since."""

    def __init__(self, cache: Path) -> None:
        self._folder = cache / "surveys"
        self._new: dict[Path, Survey] = {}

    def __call__(self, file: SegmentFile, digest: str, setup: Setup) -> Survey:
        """The survey of a file whose content has this `digest`. A bad row raises here."""
        settings = setup.settings
        path = self._folder / survey_key(file.path, digest, setup)
        if path not in self._new:
            try:
                return _checked(path.read_text(encoding="utf-8"))
            except OSError, ValueError:
                self._new[path] = survey_input(
                    file, settings.shards, setup.detector, settings.transport.skip_pdg
                )
        return self._new[path]

    def save(self) -> None:
        """Keep the new surveys for later runs."""
        for path, survey in self._new.items():
            text = survey.model_dump_json()
            write_text(path, f"{value_digest(text)} {text}")


def survey_key(source: Path, digest: str, setup: Setup) -> str:
    """The digest of all that can change the survey of the file `source`."""
    detector, settings = setup.detector, setup.settings
    boxes = [detector.name, [(tpc.low, tpc.high) for tpc in detector.tpcs]]
    rows = [digest, source.suffixes, vars(Selection.of(settings)), settings.transport.skip_pdg]
    return value_digest(
        [*rows, settings.shards, boxes, source_digest("tred_stages.resolve.survey")]
    )


def _checked(content: str) -> Survey:
    """The survey in a file's `content`, if its digest holds. An altered survey could lose rows."""
    digest, _, text = content.partition(" ")
    if value_digest(text) != digest:
        raise ValueError("altered")
    return Survey.model_validate_json(text)
