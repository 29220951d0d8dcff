"""A cohort as blocks for a model, and values for each of its rows."""
