"""Tables by interval of time: life tables and hazards."""
