"""Zones, and the invariant sets that make them safe to track."""
