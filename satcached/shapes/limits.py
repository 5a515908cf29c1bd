"""How much a route or area file may hold."""

from satcached.base.errors import TooLarge

MAX_FILE_BYTES = 256_000_000
MAX_POINTS = 4_000_000
MAX_PATHS = 50_000


def too_many_points() -> TooLarge:
    return TooLarge(f"The file has over {MAX_POINTS:,} positions. Split it, or simplify it.")


def too_many_paths() -> TooLarge:
    return TooLarge(f"The file has over {MAX_PATHS:,} lines and outlines. Split it.")
