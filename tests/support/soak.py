import os

IS_SOAK = bool(os.environ.get("SOAK"))


def rounds(quick, soak):
    """`make soak` runs the long version."""
    return soak if IS_SOAK else quick
