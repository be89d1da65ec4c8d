"""The volumes looked at last, within a fixed amount of memory."""

from collections import OrderedDict

from voxtrail.core.image import Image
from voxtrail.display.volume import Volume

CACHE_BYTES = 2**29
ENTRY_BYTES = 2**16  # counted for each volume, so that countless tiny ones are bounded too


class VolumeCache:
    """The newest volume always stays, however large. Use it from one thread."""

    def __init__(self, limit_bytes: int = CACHE_BYTES) -> None:
        self._limit_bytes = limit_bytes
        self._volumes: OrderedDict[tuple[Image, int], Volume] = OrderedDict()
        self.nbytes = 0

    def volume(self, image: Image, t: int = 0) -> Volume:
        """Return the volume as far as it has been read, which may be not at all."""
        if (image, t) not in self._volumes:
            self._volumes[image, t] = Volume(image, t)
            self.nbytes += self._volumes[image, t].nbytes + ENTRY_BYTES
        self._volumes.move_to_end((image, t))
        while self.nbytes > self._limit_bytes and len(self._volumes) > 1:
            self.nbytes -= self._volumes.popitem(last=False)[1].nbytes + ENTRY_BYTES
        return self._volumes[image, t]

    def clear(self) -> None:
        self._volumes.clear()
        self.nbytes = 0
