import os


def rounds(quick, soak):
    """`make soak` runs the long version."""
    return soak if os.environ.get("SOAK") else quick
