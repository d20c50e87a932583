"""Who holds which page of the KV pool. Full prompt pages are shared, with reference counts."""

import hashlib
from array import array
from collections import Counter, OrderedDict

from ecusum_fast.kernels.attention.paging import PAGE


def pages_for(tokens: int) -> int:
    return -(-tokens // PAGE)


def prefix_keys(prompt: list[int]) -> list[bytes]:
    """Return a key for each page that may be shared, which covers the whole prefix to its end.

    The page of the last prompt token is never shared. That token must run for its logits, and it
    runs again after a backtrack to the very start.
    """
    keys, digest = [], hashlib.blake2b(digest_size=16)
    for start in range(0, len(prompt) - PAGE, PAGE):
        digest.update(array("i", prompt[start : start + PAGE]).tobytes())
        keys.append(digest.digest())
    return keys


class PagePool:
    """Pages are reused before new ones are touched, so a CPU commits only the peak in use."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.touched = 0
        self._holders: Counter[int] = Counter()
        self._free: list[int] = []
        self._idle: OrderedDict[int, None] = OrderedDict()  # published and unheld, oldest first
        self._by_key: dict[bytes, int] = {}
        self._keys: dict[int, bytes] = {}

    @property
    def available(self) -> int:
        return self.size - len(self._holders)

    def allocate(self) -> int:
        if self._free:
            page = self._free.pop()
        elif self._idle:
            page, _ = self._idle.popitem(last=False)
            del self._by_key[self._keys.pop(page)]
        elif self.touched < self.size:
            page, self.touched = self.touched, self.touched + 1
        else:
            raise RuntimeError("the KV pool has no page left")
        self._holders[page] = 1
        return page

    def share(self, keys: list[bytes]) -> list[int]:
        """Hold and return the pages of the longest published prefix."""
        pages = []
        for key in keys:
            if (page := self._by_key.get(key)) is None:
                break
            self._idle.pop(page, None)
            self._holders[page] += 1
            pages.append(page)
        return pages

    def publish(self, key: bytes, page: int) -> None:
        """Offer a page for sharing. Call it only once the page is written."""
        if key not in self._by_key:
            self._by_key[key], self._keys[page] = page, key

    def release(self, page: int) -> None:
        self._holders[page] -= 1
        if self._holders[page] == 0:
            del self._holders[page]
            if page in self._keys:
                self._idle[page] = None
            else:
                self._free.append(page)
