"""Private: from a pandapower network to a tree of limits, and back through an AC power flow."""
