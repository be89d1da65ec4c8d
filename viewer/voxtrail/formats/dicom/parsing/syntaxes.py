"""Transfer syntaxes: how a file's elements and pixels are encoded."""

_ROOT = "1.2.840.10008.1.2"
IMPLICIT = _ROOT
EXPLICIT = f"{_ROOT}.1"
DEFLATED = f"{_ROOT}.1.99"
BIG_ENDIAN = f"{_ROOT}.2"
GE_BIG_ENDIAN_PIXELS = "1.2.840.113619.5.2"  # implicit little endian, but for the pixels
ENCAPSULATED_RAW = f"{_ROOT}.1.98"
DEFLATED_FRAMES = f"{_ROOT}.8.1"
RLE = f"{_ROOT}.5"
JPEG = frozenset(f"{_ROOT}.4.{number}" for number in (50, 51, 53, 55))
JPEG_LOSSLESS = frozenset(f"{_ROOT}.4.{number}" for number in (57, 70))
JPEG_LS = frozenset(f"{_ROOT}.4.{number}" for number in (80, 81))
JPEG_2000 = frozenset(f"{_ROOT}.4.{number}" for number in (90, 91, 92, 93, 201, 202, 203))
JPEG_XL = frozenset(f"{_ROOT}.4.{number}" for number in (110, 111, 112))
VIDEO = frozenset(f"{_ROOT}.4.{number}{end}" for number in range(100, 109) for end in ("", ".1"))
DECODABLE = JPEG.union(
    JPEG_LOSSLESS, JPEG_LS, JPEG_2000, JPEG_XL, (RLE, ENCAPSULATED_RAW, DEFLATED_FRAMES)
)
