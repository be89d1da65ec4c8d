"""Stable names for things whose own names are long or identifying."""

import xxhash


def short_hash(*parts: object, length: int = 8) -> str:
    """Return up to 32 hexadecimal digits that depend only on the parts' text."""
    text = "\0".join(map(str, parts))
    return xxhash.xxh3_128_hexdigest(text.encode("utf-8", "surrogatepass"))[:length]
