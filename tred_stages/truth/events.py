"""Truth for whole events, across groups of planes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch

from tred_stages.readout.hits import Hits
from tred_stages.results.hits import hit_order
from tred_stages.transport.tables import Pieces
from tred_stages.truth.matcher import Matcher, Sources


def match_hits(
    matchers: Sequence[Matcher], pieces: Sequence[Iterable[Pieces]], hits: Hits, batch_bytes: int
) -> Sources:
    """The sources of `hits`, numbered as in their sorted table, among each group's pieces."""
    hits = hits[torch.as_tensor(hit_order(hits.to_numpy()), device=hits.t.device)]
    none = hits.tpc[:0]
    parts = [Sources(none, none, none, hits.t[:0], hits.t[:0])]
    for matcher, slices in zip(matchers, pieces, strict=True):
        for part in filter(len, slices):
            start = int(torch.searchsorted(hits.event_id, part.event[0]))
            stop = int(torch.searchsorted(hits.event_id, part.event[-1], right=True))
            sources: Sources = matcher(part, hits[start:stop], batch_bytes)
            parts.append(replace(sources, hit=sources.hit + start))
    sources = Sources.cat(parts)
    return sources[sources.hit.argsort(stable=True)]
