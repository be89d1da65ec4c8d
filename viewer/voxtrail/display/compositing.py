"""A pane's layers as one RGB picture, with no Qt."""

import numpy as np
from numpy.typing import NDArray

from voxtrail.core.arrays import Array
from voxtrail.display.colors import channels_of
from voxtrail.display.slicing import PaneView


def composite(view: PaneView, width: int, height: int) -> NDArray[np.uint8]:
    """Return the section stretched to [height, width, 3] pixels, over black."""
    from PIL import Image as Picture

    result: Array = np.zeros((height, width, 3), np.float32)
    for pixels, smooth in view.pictures():
        shrinks = width < pixels.shape[1] and height < pixels.shape[0]
        method = Picture.Resampling.BILINEAR if smooth or shrinks else Picture.Resampling.NEAREST
        picture = Picture.frombytes("RGBa", pixels.shape[::-1], channels_of(pixels).tobytes())
        layer = np.asarray(picture.resize((width, height), method), np.float32)
        result = result * (1 - layer[..., 3:] / 255) + layer[..., :3]
    return np.asarray(np.clip(result + 0.5, 0, 255), np.uint8)
