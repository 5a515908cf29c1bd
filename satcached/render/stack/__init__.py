"""Stacks: layers that are made of other layers. This is imported only if one is configured."""
