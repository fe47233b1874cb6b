"""Coordinate homes' flexible devices through a tree of aggregators, within the grid's limits."""
