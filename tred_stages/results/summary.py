"""`summary.json`: counts, the charge ledger, and what each stage cost. No torch here."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError, WorkflowError, refuse_newer
from tred_stages.files.writing import write_text
from tred_stages.results.folder import result_folder, result_hint

FORMAT_VERSION = 1

# Why a digitisation may not be recorded.
LOSSES = {
    "no_channel": "on pixels with no channel",
    "bad_channel": "on bad channels",
    "outside_window": "outside readout.window",
}
_COUNTS = ("events", "segments", "skipped_segments", "pieces_outside_map", "hits", "tipped_hits")
_ELECTRONS = (
    *("ionized", "recombined", "outside", "attached", "arrived"),
    *("rasterized", "induced", "in_hits"),
)
# These entries sum bipolar signals, so they may be below zero where no charge is collected.
_SIGNED = ("induced", "in_hits")
_ROUNDING = 1e-9
# Tipped hits get a notice if they are at least this share of all hits, and this many.
_TIPPED_SHARE, _TIPPED_COUNT = 0.05, 10


def totals(ledgers: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    """The summary's counts and electrons, from the ledgers of shards."""

    def total(name: str) -> float:
        return float(sum(ledger.get(name, 0) for ledger in ledgers))

    electrons = {name: total(name) for name in _ELECTRONS}
    for name, count in electrons.items():
        if count < -_ROUNDING * electrons["ionized"] and name not in _SIGNED:
            raise WorkflowError(f"charge was counted twice: the ledger has {count:g} for '{name}'")
    return {
        **{name: int(total(name)) for name in _COUNTS},
        **({"regions": int(total("regions"))} if any("regions" in x for x in ledgers) else {}),
        "lost_hits": {cause: int(total(f"lost_{cause}")) for cause in LOSSES},
        "track_cm": total("track_cm"),
        "electrons": {name: max(0.0, count) for name, count in electrons.items()},
    }


def loss_notices(summary: Mapping[str, Any]) -> list[str]:
    """A sentence for each cause by which hits were lost, for charge that a map missed, and for
    hits that depend on `readout.live_window`.
    """
    lost = summary.get("lost_hits", {})
    notices = [f"hits lost {where}: {lost[c]:,}" for c, where in LOSSES.items() if lost.get(c)]
    if count := summary.get("pieces_outside_map"):
        notices.append(f"pieces outside the distortion map, given its nearest value: {count:,}")
    tipped = summary.get("tipped_hits", 0)
    if tipped >= _TIPPED_COUNT and tipped >= _TIPPED_SHARE * summary["hits"]:
        notices.append(
            f"{tipped:,} of {summary['hits']:,} hits came from noise that tipped a pixel over its "
            "threshold after its signal had ended; their number depends on readout.live_window, "
            "which is a numerical setting (see docs/readouts.md)"
        )
    return notices


def stage_totals(records: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """One stage's entry in the summary, from the records of its stores."""
    return {
        "key": records[0]["key"],
        "device": "+".join(sorted({r.get("device", "unknown") for r in records})),
        **{name: max(r[name] for r in records) for name in ("finished", "peak_mb")},
        **{name: sum(r[name] for r in records) for name in ("compute_s", "wall_s", "store_mb")},
    }


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    """Replace the summary in a result folder."""
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")


def read_summary(folder: Path | str) -> dict[str, Any]:
    """The summary in a result folder."""
    path = result_folder(folder) / "summary.json"
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        version = summary["format_version"]
    except FileNotFoundError, NotADirectoryError:
        hint = result_hint(path.parent)
        raise InputError(f"{folder}: not a result folder: it has no summary.json{hint}") from None
    except OSError, ValueError, KeyError, TypeError:
        raise InputError(f"{path}: not a readable tred-stages summary") from None
    refuse_newer(path, version, FORMAT_VERSION)
    return summary


def result_stores(folder: Path, stage: str) -> list[Path]:
    """The stores of one stage from which a result was made."""
    paths = [
        result_folder(folder).resolve() / name for name in read_summary(folder)["stores"][stage]
    ]
    if not paths:
        raise InputError(
            f"{folder}: its {stage} stores were not kept; repeat the run with {stage} in cache.keep"
        )
    for path in paths:
        if not path.is_dir():
            raise InputError(
                f"{folder}: its {stage} store {path.name} is no longer in the cache; "
                "repeat the run to make it again"
            )
    return paths
