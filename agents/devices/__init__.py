"""Flexible devices: the interface, and the kinds that are built in. They need only numpy."""

from gridarbor.agents.devices.battery import Battery
from gridarbor.agents.devices.car import Car
from gridarbor.agents.devices.device import KINDS, Device
from gridarbor.agents.devices.expression import Expression, Series
from gridarbor.agents.devices.heat import HeatPump, WaterHeater
from gridarbor.agents.devices.model import Model
from gridarbor.agents.devices.solar import Solar

__all__ = [
    "KINDS",
    "Battery",
    "Car",
    "Device",
    "Expression",
    "HeatPump",
    "Model",
    "Series",
    "Solar",
    "WaterHeater",
]
