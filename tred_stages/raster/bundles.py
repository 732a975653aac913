"""Points in equal bundles, each of which lies on a few adjacent wires."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.sparse.index import Groups, column_keys, inverse, owners, pick, sort

# Points in a bundle. With more, a bundle spans more wires that most of its points do not reach.
SIZE = 16


@dataclass(frozen=True)
class Bundles:
    """The points of some items, SIZE to a bundle. Bundles ascend in width.

    Slots that no point fills belong to an item too, with numbers beyond its last point.
    """

    item: Tensor  # [slots]
    number: Tensor  # [slots] within the item
    low: Tensor  # [bundles] the first wire
    width: Tensor  # [bundles] in wires, each of which some point reaches
    _places: Tensor  # [bundles] where each was before they were sorted by width
    _items: Tensor  # [items] in the order of those slots
    _slots: Tensor  # [items] how many each of those has

    @classmethod
    def of(cls, label: Tensor, low: Tensor, high: Tensor, points: Tensor) -> Bundles:
        """Bundle items that have `points` on the wires `low` to `high`. Labels are not mixed."""
        order = sort(column_keys([label, low]))[1]
        label, low, high, points = (pick(x, order) for x in (label, low, high, points))
        # A chain of overlapping items fills whole bundles; its last item takes the spare slots.
        broken = (label.diff() != 0) | (low[1:] > high[:-1])
        last = pad(broken, (0, 1), value=True)[: len(label)].nonzero()[:, 0]
        filled = pick(points.cumsum(0), last)
        slots = points.index_add(0, last, -filled.diff(prepend=filled.new_zeros(1)) % SIZE)

        item = owners(slots).view(-1, SIZE)
        low = pick(low, item[:, 0])
        width, places = sort(pick(high, item.flatten()).view_as(item).amax(1) - low + 1)
        item = pick(item, places).flatten()
        slot = places[:, None] * SIZE + torch.arange(SIZE, device=item.device)
        number = slot.flatten() - pick(slots.cumsum(0) - slots, item)
        return cls(pick(order, item), number, pick(low, places), width, places, order, slots)

    def totals(self, values: Tensor) -> Tensor:
        """Each item's sum of `values` [slots]."""
        chained = pick(values.view(-1, SIZE), inverse(self._places)).flatten()
        return pick(Groups.of_counts(self._slots).sum(chained), inverse(self._items))
