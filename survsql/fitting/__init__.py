"""What a model is, the one way to fit it, and the record of a fit."""
