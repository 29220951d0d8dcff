"""Cox's model with effects that vary with time."""
