"""How large a scenario may be. Each limit lies well above real use."""

import math

MAX_FILE_BYTES = 256 * 2**20
MAX_PROSUMERS = 1_000_000
MAX_AGGREGATORS = 100_000
MAX_LEVELS = 100
MAX_VOLTAGE_LIMITS = 1_000
"""Of one aggregator."""
MAX_DEVICES = 100
"""Of one kind in one home."""
MAX_STEPS = 110_000
"""A year of five-minute steps."""
MAX_VALUES = 250_000_000
"""Nodes times steps: 2 GB for one series of each."""
MAX_ID_BYTES = 64
"""What the name in a certificate may have."""
MAX_PROBLEMS = 1_000
MAX_MAGNITUDE = 1e12
"""Of any number, so that squares and sums stay finite."""


def span(low: float, high: float) -> str:
    """A range of allowed values, in words."""
    return f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,.0f}"
