"""Arrays and text as one compressed blob, which `web/unpack.js` reads.

The blob is the length of a JSON header, the header, and the arrays' bytes. Each array is stored
as all its first bytes, then all its second bytes, and so on, which compresses far better. In
base 64 no name in it can end a script or be taken for markup.
"""

import base64
import json
import zlib
from typing import Any

import numpy as np

from geoloc_core.base.arrays import Array

# Most of the bytes are noise, on which a higher level only spends time.
_COMPRESSION = 2


def packed(data: Any) -> str:
    """`data` is what JSON can hold, with arrays of floats, or of integers that fit 32 bits."""
    planes: list[bytes] = []

    def set_aside(array: Array) -> dict[str, Any]:
        code = f"f{array.itemsize}" if array.dtype.kind == "f" else "i4"
        flat = np.ascontiguousarray(array, f"<{code}").reshape(-1, 1)
        planes.append(flat.view(np.uint8).T.tobytes())
        return {"$array": code, "length": array.size}

    header = json.dumps(data, default=set_aside, allow_nan=False, separators=(",", ":")).encode()
    blob = b"".join([len(header).to_bytes(4, "little"), header, *planes])
    return base64.b64encode(zlib.compress(blob, _COMPRESSION)).decode()


def coarse(values: Array, bits: int) -> Array:
    """Single floats that are rounded to so many bits, so that the rest compresses to nothing."""
    with np.errstate(over="ignore", invalid="ignore"):
        fraction, exponent = np.frexp(values.astype(np.float32))
        return np.ldexp(np.rint(fraction * 2**bits), exponent - bits)
