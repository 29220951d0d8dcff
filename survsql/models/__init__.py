"""The regression models. Each says how its likelihood and its predictions follow from the rows."""
