"""What a run remembers of an input that a rule makes, for when that temporary file has gone.

An outline is enough to work out the input's keys again, for any settings and any code. It is
written before the input's first job starts, so no interruption can leave results without it.
"""

import json
import os
from pathlib import Path
from typing import NamedTuple

from tred_stages.files.digests import value_digest
from tred_stages.files.writing import write_text
from tred_stages.resolve.survey import Survey
from tred_stages.store.keys import Content
from tred_stages.workflow.state import OUTLINES


class Outline(NamedTuple):
    """An input file, as far as its plan depends on it."""

    content: Content
    surveys: dict[str, Survey]  # by `survey_key`


def remember(output: Path, source: Path, outline: Outline) -> None:
    """Keep the outline of `source` in the output folder, without the rows of its shards."""
    surveys = {key: [len(each.portions), each.notices] for key, each in outline.surveys.items()}
    path, text = _record_file(output, source), json.dumps([outline.content, surveys])
    if not path.exists() or path.read_bytes() != text.encode():
        write_text(path, text)


def remembered(output: Path, source: Path) -> Outline | None:
    """The outline of `source` when it was last planned, if there is a readable one."""
    try:
        content, listed = json.loads(_record_file(output, source).read_bytes())
        surveys = {
            key: Survey(portions=[()] * shards, notices=notices)
            for key, (shards, notices) in listed.items()
        }
        return Outline(Content(*content), surveys)
    except OSError, ValueError, TypeError, AttributeError:
        return None


def _record_file(output: Path, source: Path) -> Path:
    # Relative, so that a workflow's folder can be moved.
    return output / OUTLINES / value_digest(os.path.relpath(source, output))
