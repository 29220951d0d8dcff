"""A design in a saved model: its formula, and what its variables learned. Its SQL is compiled anew on loading."""

from dataclasses import replace
from typing import Any

import numpy as np

from survsql.data.formula.design import Design
from survsql.data.formula.terms import parse_formula
from survsql.data.formula.variables import Factor, Polynomial, Scaled, Spline, Variable, read_variable
from survsql.fitting.records import Record


def design_state(design: Design) -> dict[str, Any]:
    """What `restored_design` needs."""
    return {
        "terms": [{"variables": term} for term in design.terms],
        "variables": [
            {"text": variable.text, **_learned(variable), **_orders(variable)} for variable in design.variables
        ],
        "columns": design.names,
    } | ({} if design.intercept else {"intercept": False})


def restored_design(record: Record, stem: str) -> Design:
    """The design, with every variable read again by the formula compiler."""
    variables = tuple(map(_restored_variable, record.records("variables")))
    texts = {variable.text for variable in variables}
    terms = tuple(tuple(term.texts("variables")) for term in record.records("terms"))
    record.require(len(texts) == len(variables), "variables", "without repeats")
    record.require(all(term and set(term) <= texts for term in terms), "terms", "products of the variables")
    record.require(len(set(map(frozenset, terms))) == len(terms), "terms", "without repeats")
    design = Design(terms, variables, stem, intercept=not record.has("intercept") or record.flag("intercept")).checked()
    record.require(design.names == record.texts("columns"), "columns", "the columns that the terms give")
    return design


def _learned(variable: Variable) -> dict[str, Any]:
    if isinstance(variable, Spline):
        return {"knots": variable.knots, "boundary": variable.boundary}
    if isinstance(variable, Polynomial):
        return {"alpha": variable.alpha, "norm": variable.norm}
    if isinstance(variable, Scaled):
        return {"centre": variable.centre, "spread": variable.spread}
    return {"levels": variable.levels} if isinstance(variable, Factor) else {}


def _orders(variable: Variable) -> dict[str, Any]:
    return {"orders": dict(variable.orders)} if variable.orders else {}


def _restored_variable(record: Record) -> Variable:
    text = record.text("text")
    record.require(parse_formula(text) == ((text,),), "text", "one variable of a formula")
    kind = "varchar" if record.has("levels") else "double"
    variable = read_variable(text, lambda name: ("", kind))
    if record.has("orders"):
        orders = record.record("orders")
        variable = replace(variable, orders=tuple((name, tuple(orders.texts(name))) for name in orders.names))
    variable.source_sql(lambda name: ("", "varchar"))  # refuses what the formula compiler does not know
    if isinstance(variable, Factor):
        levels = record.levels("levels")
        record.require(levels and len(set(levels)) == len(levels), "levels", "distinct levels")
        return variable.learn(levels, variable.listed)
    if isinstance(variable, Spline):
        knots, boundary = record.array("knots", (variable.df - 1,)), record.array("boundary", (2,))
        record.require(np.all(np.diff([boundary[0], *knots, boundary[1]]) > 0), "knots", "in order, and inside")
        return replace(variable, knots=tuple(knots.tolist()), boundary=tuple(boundary.tolist()))
    if isinstance(variable, Polynomial) and not variable.raw:
        alpha, norm = record.array("alpha", (variable.degree,)), record.array("norm", (variable.degree + 1,))
        record.require(np.all(norm > 0), "norm", "above zero")
        return replace(variable, alpha=tuple(alpha.tolist()), norm=tuple(norm.tolist()))
    if isinstance(variable, Scaled):
        record.require(record.number("spread") > 0, "spread", "above zero")
        return replace(variable, centre=record.number("centre"), spread=record.number("spread"))
    return variable
