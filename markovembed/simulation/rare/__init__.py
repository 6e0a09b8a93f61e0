"""Rare events, by splitting: copies of a run are multiplied as they near the event."""
