"""From the matchers' shares of hits to the table of truth.

A dense shower has hundreds of sources for each hit. So shares are held in 16 bytes each, and are
summed and sorted for a bounded range of hits at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.detector.pixels import hit_order
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.accumulated import TOLERANCE
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import Groups, batches, column_keys, pick, sort
from tred_stages.transport.tables import Pieces

NO_SEGMENT = -1  # the piece, `row` and `segment_id` of the far field
_SHARE_BYTES = 256  # of working memory, while a share is summed and sorted


@dataclass(frozen=True)
class Sources(Columns):
    """One row per hit and segment that made it, by hit and then by descending charge."""

    hit: Tensor
    row: Tensor  # of the segment in the input file
    segment_id: Tensor
    electrons: Tensor  # that it induced, without noise; negative ones too
    fraction: Tensor  # of what all the hit's segments induced


@dataclass(frozen=True)
class Shares(Columns):
    """What segments induced during hits, by ascending hit. A pair of the two may repeat."""

    hit: Tensor  # int32
    piece: Tensor  # int32, the first of the segment
    induced: Tensor  # float32 electrons
    drifting: Tensor  # float32, the segment's electrons that drifted near the hit's pad meanwhile

    @classmethod
    def of(cls, hit: Tensor, piece: Tensor, induced: Tensor, drifting: Tensor) -> Self:
        """The shares, from columns of any type and in any order."""
        return cls(hit.int(), piece.int(), induced.float(), drifting.float())[sort(hit)[1]]


# The shares of some pieces in some hits, within a working memory of so many bytes.
Matching = Callable[[Pieces, Hits, int], Iterable[Shares]]


def is_real(induced: Tensor, drifting: Tensor) -> Tensor:
    """Whether a segment's whole share is more than the rest that the compression leaves.

    Charge that came and went during a hit leaves only such a rest.
    """
    return induced.abs() > TOLERANCE * drifting


def match_hits(
    matchers: Sequence[Matching], pieces: Sequence[Iterable[Pieces]], hits: Hits, batch_bytes: int
) -> Iterator[Sources]:
    """The sources of `hits`, numbered as in their sorted table, among each group's pieces."""
    hits = hits[torch.as_tensor(hit_order(hits.to_numpy()), device=hits.t.device)]
    shares: list[Shares] = []
    names, known = [hits.tpc.new_zeros(0, 2)], 0  # each piece's row and segment_id
    for matcher, slices in zip(matchers, pieces, strict=True):
        for part in filter(len, slices):
            start = int(torch.searchsorted(hits.event_id, part.event[0]))
            stop = int(torch.searchsorted(hits.event_id, part.event[-1], right=True))
            for each in matcher(part, hits[start:stop], batch_bytes):
                # The names of each part begin with those of NO_SEGMENT.
                shares.append(replace(each, hit=each.hit + start, piece=each.piece + known + 1))
            own = torch.stack([part.row, part.segment_id], 1)
            names.append(pad(own, (0, 0, 1, 0), value=NO_SEGMENT))
            known += len(names[-1])

    counts, every_name = torch.zeros_like(hits.tpc), torch.cat(names)
    for each in shares:
        counts.index_add_(0, each.hit, torch.ones_like(each.hit, dtype=torch.int64))
    for some in batches(counts, batch_bytes / _SHARE_BYTES) if shares else ():
        limits = shares[0].hit.new_tensor([some.start, some.stop])
        parts = [each[slice(*torch.searchsorted(each.hit, limits).tolist())] for each in shares]
        yield _sources(Shares.cat(parts), every_name)


def _sources(shares: Shares, names: Tensor) -> Sources:
    """The sources of whole hits. `names` [pieces, 2] has each piece's row and segment_id."""
    hit, piece = shares.hit.long(), shares.piece.long()
    pairs = Groups.of(column_keys([hit, piece]))
    electrons = pairs.sum(shares.induced.double())
    real = is_real(electrons, pairs.sum(shares.drifting.double())).nonzero()[:, 0]
    first, electrons = pick(pairs.first, real), pick(electrons, real)
    hit, (row, segment_id) = pick(hit, first), pick(names, pick(piece, first)).unbind(1)

    by_hit = Groups.of_sorted(hit)
    total = pick(by_hit.sum(electrons), by_hit.labels)
    fraction = (electrons / total).masked_fill(total == 0, 0)
    largest_first = fraction.argsort(descending=True, stable=True)
    order = pick(largest_first, sort(pick(hit, largest_first))[1])
    return Sources(hit, row, segment_id, electrons, fraction)[order]
