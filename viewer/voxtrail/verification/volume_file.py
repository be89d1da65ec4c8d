"""A NIfTI, ANALYZE or AFNI image: its header through nibabel, and its values read forwards."""

import gzip
import io
import math
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple, cast

import nibabel as nib
import numpy as np
from nibabel.brikhead import parse_AFNI_header

from voxtrail.core.arrays import Affine, Array
from voxtrail.core.errors import VoxtrailError
from voxtrail.core.geometry import LPS_TO_RAS
from voxtrail.core.limits import MAX_EXTENSION_BYTES, MAX_PLANE_PIXELS
from voxtrail.formats.sources import SourceFile
from voxtrail.formats.volume_names import (
    MATRIX_SUFFIX,
    TRAIL_SUFFIX,
    beside,
    extension_of,
    other_half,
)
from voxtrail.verification.dicom_file import reading
from voxtrail.verification.frames import scaled

GZIP_MAGIC = b"\x1f\x8b"
CHUNK_BYTES = 2**20
MAX_VOLUMES = 2**20
MM_PER_UNIT = {1: 1000.0, 3: 0.001}
SECONDS_PER_UNIT = {8: 1.0, 16: 1e-3, 24: 1e-6}
AFNI_TYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8", 5: "c8", 6: "3u1"}
AFNI_MILLISECONDS = 77001


class Brick(NamedTuple):
    """How one volume is stored."""

    dtype: np.dtype[Any]
    slope: float = 1.0
    intercept: float = 0.0


@dataclass(eq=False)
class VolumeFile:
    source: SourceFile
    data_file: SourceFile
    offset: int
    shape: tuple[int, int, int]
    bricks: list[Brick]
    affine: Affine | None
    voxel_size: tuple[float, ...]
    is_assumed: bool = False
    """A bare ANALYZE header holds no orientation: its affine is SPM's convention."""
    qform: Affine | None = None
    """The qform, when the file has an sform too."""
    time_step: float = 0.0
    seconds_per_unit: float | None = None
    hints: bytes = b""
    """The text in the header, which may hint at how the file was made, and proves nothing."""

    @property
    def channels(self) -> int:
        return math.prod(self.bricks[0].dtype.shape)

    @property
    def step_s(self) -> float:
        return self.time_step * (self.seconds_per_unit or 1.0)

    def planes(self, axis: int) -> Iterator[tuple[int, int, Array]]:
        """Yield (volume, index, real values) for each plane across an axis, slower axis first.

        Across k the file streams. Across i or j it holds one volume.
        """
        with closing(self.stored_slices()) as slices:
            for t, brick in enumerate(self.bricks):
                count = self.shape[2]
                planes: Iterable[Array] = (next(slices) for _ in range(count))
                if axis != 2:
                    planes = np.moveaxis(self.volume_from(slices, t), 2 - axis, 0)
                for index, plane in enumerate(planes):
                    yield t, index, scaled(plane, brick.slope, brick.intercept)
            next(slices, None)

    def volume_from(self, slices: Iterator[Array], t: int) -> Array:
        with reading(self.data_file):
            volume = np.empty(self.shape[::-1], self.bricks[t].dtype)
        for k in range(len(volume)):
            volume[k] = next(slices)
        return volume

    def stored_slices(self, first_volume: int = 0) -> Generator[Array, None, None]:
        ni, nj, nk = self.shape
        skipped = sum(brick.dtype.itemsize for brick in self.bricks[:first_volume]) * ni * nj * nk
        with ExitStack() as stack:
            with reading(self.data_file):
                stream = stack.enter_context(_inflated(self.data_file))
                stream.seek(self.offset + skipped)
            for brick in self.bricks[first_volume:]:
                size = ni * nj * brick.dtype.itemsize
                for _ in range(nk):
                    with reading(self.data_file):
                        data = stream.read(size)
                        if len(data) < size:
                            raise VoxtrailError("the file ends before its last voxel")
                    yield np.frombuffer(data, brick.dtype).reshape(nj, ni, *brick.dtype.shape)
            with reading(self.data_file):
                while stream.read(CHUNK_BYTES):  # gzip tests its checksum at the end
                    pass


class SliceReader:
    """The slices of a file that is a source, counted through all its volumes.

    They stream when asked for in order. Otherwise one volume is held, since gzip cannot go back.
    """

    def __init__(self, file: VolumeFile) -> None:
        self.file = file
        self.release()

    def release(self) -> None:
        self._slices: Iterator[Array] = iter(())
        self._next = -1
        self._held: dict[int, Array] = {}

    def plane(self, index: int) -> Array:
        count = self.file.shape[2]
        t, k = divmod(index, count)
        if t not in self._held:
            self._held = {}
            if self._next not in (index, t * count):
                self._slices, self._next = self.file.stored_slices(t), t * count
            if index == self._next:
                self._next += 1
                return next(self._slices)
            self._held = {t: self.file.volume_from(self._slices, t)}
            self._next += count
        plane: Array = self._held[t][k]
        return plane


def read_volume_file(source: SourceFile) -> VolumeFile | None:
    """Open the file that holds a header, or return None when it holds none of these formats."""
    with reading(source), _inflated(source) as stream:
        start = stream.read(540)
        if re.match(rb"\s*type\s*=\s*\w+-attribute", start):
            file = _afni(source, start + stream.read(MAX_EXTENSION_BYTES))
        elif (header_class := _header_class(start)) is not None:
            file = _nifti(source, header_class, start, stream)
        else:
            return None
        if min(*file.shape, len(file.bricks)) < 1 or math.prod(file.shape[:2]) > MAX_PLANE_PIXELS:
            raise VoxtrailError("the sizes in its header cannot be right")
        if file.affine is not None and not np.isfinite(file.affine).all():
            file.affine = None
        return file


def header_half(source: SourceFile) -> SourceFile:
    """Return the file that holds the header: the file itself, unless it is half of a pair."""
    header = {"img": ".hdr", "brik": ".head"}.get(extension_of(source.name))
    return (other_half(source, header) if header else None) or source


def bytes_of(file: SourceFile) -> bytes:
    with file.open() as stream:
        return stream.read(MAX_EXTENSION_BYTES)


@contextmanager
def _inflated(source: SourceFile) -> Iterator[BinaryIO]:
    with source.open() as stream:
        is_gzip = stream.read(3) == GZIP_MAGIC + b"\x08"
        stream.seek(0)
        yield cast(BinaryIO, gzip.GzipFile(fileobj=stream)) if is_gzip else stream


def _data_half(source: SourceFile, suffix: str) -> SourceFile:
    half = other_half(source, suffix)
    if half is None:
        raise VoxtrailError(f"its {suffix} file is missing")
    return half


def _header_class(start: bytes) -> Any:
    sizes = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    if 540 in sizes and start[4:7] in (b"n+2", b"ni2"):
        return nib.Nifti2Header
    if 348 not in sizes or len(start) < 348:
        return None
    return nib.Nifti1Header if start[344:347] in (b"n+1", b"ni1") else nib.Spm2AnalyzeHeader


def _nifti(source: SourceFile, header_class: Any, start: bytes, stream: BinaryIO) -> VolumeFile:
    size = header_class.sizeof_hdr
    header = header_class(start[:size], check=False)
    is_analyze = header_class is nib.Spm2AnalyzeHeader
    is_single = not is_analyze and b"+" in header["magic"].item()
    offset = max(int(header["vox_offset"]), size + 4 if is_single else 0)
    shape = (*header.get_data_shape(), 1, 1)
    dtype = header.get_data_dtype()
    slope, intercept = header.get_slope_inter()
    if dtype.names:
        brick = Brick(np.dtype((np.uint8, len(dtype.names))))
    else:
        brick = Brick(dtype, slope or 1.0, (intercept or 0.0) if slope else 0.0)
    volumes = math.prod(shape[3:])
    if volumes > MAX_VOLUMES:
        raise VoxtrailError("the sizes in its header cannot be right")
    hints_size = min(offset, MAX_EXTENSION_BYTES) if is_single else MAX_EXTENSION_BYTES
    pixdim = header["pixdim"]
    pixdim[0] = -1 if pixdim[0] < 0 else 1
    pixdim[1:4] = np.where(pixdim[1:4] == 0, 1, np.abs(pixdim[1:4]))
    file = VolumeFile(
        source,
        source if is_single else _data_half(source, ".img"),
        offset,
        shape[:3],
        [brick] * volumes,
        None,
        tuple(pixdim[1:4].tolist()),
        time_step=float(pixdim[4]),
        hints=start[size:hints_size] + stream.read(max(0, hints_size - len(start))),
    )
    if is_analyze:
        _set_analyze_space(file, header)
    else:
        _set_nifti_space(file, header)
    return file


def _set_analyze_space(file: VolumeFile, header: Any) -> None:
    if (trail := beside(file.source, TRAIL_SUFFIX)) is not None:
        file.hints = bytes_of(trail)
    if (matrix_file := beside(file.source, MATRIX_SUFFIX)) is not None:
        from scipy.io import loadmat

        with suppress(Exception):  # another program's file of that name, which SPM ignores too
            saved = loadmat(io.BytesIO(bytes_of(matrix_file)))
            matrix = saved["mat"] if "mat" in saved else np.diag([-1, 1, 1, 1]) @ saved["M"]
            from_zero = np.eye(4) + np.outer((1, 1, 1, 0), (0, 0, 0, 1))  # MATLAB counts from 1
            file.affine = matrix.reshape(4, 4, -1)[..., 0] @ from_zero
    if file.affine is None and header["orient"].item() in (b"", b"0"):
        file.affine, file.is_assumed = header.get_origin_affine(), True


def _set_nifti_space(file: VolumeFile, header: Any) -> None:
    units = int(header["xyzt_units"])
    mm = MM_PER_UNIT.get(units & 7, 1.0)
    forms = [header.get_sform()] if header["sform_code"] > 0 else []
    if header["qform_code"] > 0:
        header.quaternion_threshold = 1e-6  # rounding can take a quaternion just past length 1
        forms.append(header.get_qform())
    file.affine, file.qform, *_ = (*(np.diag([mm, mm, mm, 1]) @ form for form in forms), None, None)
    file.voxel_size = tuple(step * mm for step in file.voxel_size)
    file.seconds_per_unit = SECONDS_PER_UNIT.get(units & 56)


def _afni(source: SourceFile, text: bytes) -> VolumeFile:
    # nibabel parses the attributes, but its image refuses headers that AFNI itself accepts.
    blocks = re.split(r"\n\s*(?=type\s*=\s*\w+-attribute)", text.decode("latin-1").strip())
    attributes: dict[str, Any] = {}
    for block in blocks:
        lines = "\n".join(filter(str.strip, block.splitlines()))
        attributes |= parse_AFNI_header(io.StringIO(lines))  # type: ignore[no-untyped-call]

    def numbers(name: str, *default: float) -> list[Any]:
        values: list[Any] = np.atleast_1d(attributes.get(name, default)).tolist()
        return values

    count = numbers("DATASET_RANK")[1]
    order = ">" if attributes.get("BYTEORDER_STRING") == "MSB_FIRST" else "<"
    types, factors = numbers("BRICK_TYPES", 1), numbers("BRICK_FLOAT_FACS", 0)
    bricks = [
        Brick(
            np.dtype(AFNI_TYPES[types[min(t, len(types) - 1)]]).newbyteorder(order),
            (factors[t] if t < len(factors) else 0) or 1.0,
        )
        for t in range(min(count, MAX_VOLUMES))
    ]
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    if len(matrix := numbers("IJK_TO_DICOM_REAL")) == 12:
        affine[:3] = np.reshape(matrix, (3, 4))
    else:
        for axis, code in enumerate(numbers("ORIENT_SPECIFIC")[:3]):
            affine[code // 2, [axis, 3]] = numbers("DELTA")[axis], numbers("ORIGIN")[axis]
    ni, nj, nk = numbers("DATASET_DIMENSIONS")[:3]
    return VolumeFile(
        source,
        _data_half(source, ".brik"),
        0,
        (ni, nj, nk),
        bricks,
        LPS_TO_RAS @ affine,
        tuple(np.linalg.norm(affine[:3, :3], axis=0).tolist()),
        time_step=numbers("TAXIS_FLOATS", 0, 0)[1],
        seconds_per_unit=1e-3 if numbers("TAXIS_NUMS", 0, 0, 0)[2] == AFNI_MILLISECONDS else 1.0,
        hints=text,
    )
