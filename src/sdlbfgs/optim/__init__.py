"""The library. It needs only torch."""
