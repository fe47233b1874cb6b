"""The tables of a scenario, from a file or from Python, checked and turned into their types."""
