"""A stationary battery."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Battery:
    """Charges or discharges in a step, never both, so its net power determines its energy."""

    capacity_kwh: float
    power_kw: float
    initial_kwh: float
    final_kwh: float | None = None
    """The least energy at the end; by default `initial_kwh`."""
    min_kwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    wear_per_kwh: float = 0.0
    """The cost of each kWh discharged, measured at the meter."""
    id: str = "battery"
