"""Flexible devices."""
