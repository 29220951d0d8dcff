"""Models with a parametric distribution of the time to the event."""
