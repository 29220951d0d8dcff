"""Excess-hazard models of patients who are matched to a population table, and what follows from them."""
