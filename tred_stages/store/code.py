"""Which of our source can change a job's result, and so is part of its key.

That is what the job's script imports, directly or not, but for three kinds of module: those whose
effect is in the key as a value, those of other stages, and those for the other kind of detector.
"""

from fnmatch import fnmatchcase
from functools import cache, partial

from tred_stages.files.digests import imported_modules, modules_digest
from tred_stages.store.stages import STAGES

_OURS = "tred_stages."
# Settings and what they resolve to are in a key by value. The others touch no number.
_BYSTANDERS = {"resolve", "resolve.setup", "store.job", "store.stages", "store.cache"}
_BYSTANDERS |= {"errors", "version", "files.digests", "files.writing"}
_OTHER_KIND = {"pixels": "wires", "wires": "pixels"}


def code_modules(stage: str, kind: str, *more: str) -> set[str]:
    """The modules of a stage for a `kind` of detector, with `more` that prepare its input."""
    return imported_modules(f"{_OURS}stages.{stage}", *more, follow=partial(_matters, stage, kind))


@cache
def code_digest(stage: str, kind: str, *more: str) -> str:
    """The digest of `code_modules`."""
    return modules_digest(code_modules(stage, kind, *more))


def _matters(stage: str, kind: str, importer: str, imported: str) -> bool:
    importer, imported = importer.removeprefix(_OURS), imported.removeprefix(_OURS)
    folders = imported.split(".")
    if imported in _BYSTANDERS or folders[0] == "settings" or _OTHER_KIND[kind] in folders:
        return False
    if importer == "chain":
        # Truth takes each segment through the rasterizer and the convolver again.
        return _owner(imported) in (stage, *(("rasterize", "convolve") if stage == "truth" else ()))
    # Of the readers of segments, only that of the input counts. It is one of `more`.
    return importer != "formats.segments" or not (folders[0] == "formats" and folders[2:])


def _owner(module: str) -> str | None:
    """The stage whose folder of physics holds `module`; of nested folders, the innermost."""
    folders = {stage.physics: stage.name for stage in STAGES.values() if stage.physics}
    holding = [folder for folder in folders if fnmatchcase(module, f"{folder}.*")]
    return folders[max(holding, key=len)] if holding else None
