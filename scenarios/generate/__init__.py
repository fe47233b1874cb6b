"""Seeded random scenarios: the paper's trees (section IV), and trees of any size."""

from gridarbor.scenarios.generate.assemble import generate

__all__ = ["generate"]
