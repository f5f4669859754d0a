"""Report objects to strict JSON values and back, checked against their type annotations."""

from lightning_econformal._storage.codec import decode, encode

__all__ = ["decode", "encode"]
