"""What figures share: their look, their panels and their margins."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install survsql with its extra: survsql[plot].") from error
