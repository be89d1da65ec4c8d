"""What the numbers in a HEAD file stand for, and the attributes that we add."""

BRICK_TYPES = {0: "uint8", 1: "int16", 2: "int32", 3: "float32", 4: "float64", 5: "complex64"}
RGB = 6
VIEWS = ("orig", "acpc", "tlrc")
MILLISECONDS, SECONDS = 77001, 77002
UNSET = -999
STATISTIC_CODES = range(2, 11)  # numbered as in NIfTI
CORRELATION = 2

WARP = "WARP_DATA"

NATIVE_KEY = "afni"
DESCRIPTION, AUX_FILE = "VOXTRAIL_DESCRIPTION", "VOXTRAIL_AUX_FILE"
NO_ORIENTATION = "VOXTRAIL_NO_ORIENTATION"
