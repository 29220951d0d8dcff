"""Verbs for stored models: `fit` makes them, and each `model-*` uses them without fitting again.

None is written by hand. Every verb that fits a model is a choice of `fit`, and every verb that goes on to call a method
of the fit gives the `model-*` verb of that method its calls and its columns.
"""

import ast
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from survsql.verbs.curves import TEST
from survsql.verbs.signatures import Argument, Kind
from survsql.verbs.verb import Bound, Call, Verb

COEFFICIENTS = "coefficients"
# What a model reads from its rows besides the covariates. A saved model can name a column for each, but not run SQL.
ROW_ARGUMENTS: dict[str, Kind] = {
    **dict.fromkeys(
        ("time", "event", "upper", "entry", "offset", "background", "weights", "sampling_weights"), "column"
    ),
    **dict.fromkeys(("strata", "cluster"), "columns"),
}

_PACKED = re.compile(r"(?:main\.)?struct_pack\((.*)\)")
_MEMBER = re.compile(r'(\w+|"(?:[^"]|"")*")(?: := \1)?(?:, |$)')
_POSITIONAL = ("time", "event", "formula")
_ALSO_CALLED = {"cause": "event", "state": "event", "n_event": "event", "person_years": "time"}
_RATIOS = "hazard_ratio time_ratio odds_ratio rate_ratio ratio"
_CONTRAST = f"term:text coef std_err z p_value {_RATIOS} lower upper converged:flag"
# The columns of methods that have no verb which fits a model first.
_OTHER_METHODS = {
    "tests": f"test:text {TEST} converged:flag",
    "term_tests": f"term:text test:text {TEST}",
    "contrast": _CONTRAST,
    "ratio": _CONTRAST,
    "profile_limits": f"term:text coef {_RATIOS} lower upper status:text",
    "variance_inflation": "term:text vif",
}
FIT_HELP = "fit any model, and give it as a row to store"
METHOD_HELP = {
    COEFFICIENTS: "coefficients of stored models",
    "predict": "predictions of stored models for new rows, each by its own group's",
    "tests": "tests that some or all terms have no effect",
    "term_tests": "a test of each term",
    "cumulative_hazard": "each new row's cumulative hazard at each time",
    "residuals": "residuals of stored models, for the rows that they were fitted to",
    "calibration_grouped": "observed against predicted risk, in groups of rising risk",
    "coefficient_path": "a penalised model's coefficients at each penalty",
    "penalties": "the size and the cross-validated deviance of a penalised model at each penalty",
    "at": "hazard ratios at given times, from effects that vary with time",
}


@dataclass(frozen=True, eq=False)
class FitVerb(Verb):
    """`fit`. Its option `model` chooses one of the `estimators`, and its other options are all of theirs."""

    estimators: Mapping[str, Verb] = field(default_factory=dict)

    @property
    def n_fitting(self) -> int:
        return 0

    @functools.cached_property
    def options(self) -> dict[str, dict[str, Argument]]:
        """For each estimator, its arguments by the names that they have here. A name has one kind of value."""
        kinds: dict[str, Kind | None] = {"model": None, "times": None}
        found: dict[str, dict[str, Argument]] = {}
        for model, verb in self.estimators.items():
            own = found[model] = {}
            for argument in verb.arguments:
                kind = "numbers" if argument.kind == "number" else argument.kind  # one number is a short list
                fits = kinds.setdefault(argument.name, kind) == kind
                own[argument.name if fits else f"{model}_{argument.name}"] = argument
            own |= {_ALSO_CALLED[name]: own[name] for name in _ALSO_CALLED if name in own}
        return found

    @functools.cached_property
    def arguments(self) -> tuple[Argument, ...]:
        found: dict[str, Argument] = {}
        for options in self.options.values():
            found |= {n: replace(each, name=n, required=False) for n, each in options.items() if n not in found}
            found |= {n: replace(found[n], kind="numbers") for n, each in options.items() if each.kind == "numbers"}
        model = Argument("model", "text", f"The kind of model: {', '.join(self.estimators)}. Default: cox.")
        times = Argument("times", "numbers", "Keep a long baseline hazard at these times only, and predict only there.")
        return (*map(found.pop, _POSITIONAL), model, found.pop("group_by"), *found.values(), times)


@dataclass(frozen=True, eq=False)
class ModelVerb(Verb):
    """`model-<method>`. Its steps are methods of a fit, gathered from the verbs in `stands_for`.

    Its source is the method's `newdata` if it has one, and otherwise the rows that the model was fitted to.
    """

    methods: Sequence[Sequence[Bound]] = ()
    stands_for: tuple[str, ...] = ()

    @property
    def steps(self) -> list[list[Bound]]:
        return [list(step) for step in self.methods]

    @property
    def n_fitting(self) -> int:
        return 0

    @functools.cached_property
    def own(self) -> dict[str, Argument]:
        """The options of the methods."""
        return {argument.name: argument for argument in self.options_of_steps()}

    @property
    def source_name(self) -> str:
        return "newdata" if "newdata" in self.own else "source"

    @property
    def judges_outcomes(self) -> bool:
        """Whether the method reads the outcomes of new rows."""
        return {"newdata", "time", "event"} <= self.own.keys()

    @property
    def routing(self) -> str:
        """The option that says which model a row belongs to. A method may have groups of its own."""
        return "model_by" if "group_by" in self.own else "group_by"

    @functools.cached_property
    def row_arguments(self) -> dict[str, Kind]:
        """Those of `ROW_ARGUMENTS` that have no other meaning for the method."""
        return {name: kind for name, kind in ROW_ARGUMENTS.items() if name not in self.own or self.judges_outcomes}

    @property
    def parameters(self) -> dict[str, bool]:
        (models, _), *others = ((each.name, each.required) for each in self.arguments)
        listed = [(models, True), (self.source_name, self.source_name == "newdata"), *others]
        return dict(sorted(listed, key=lambda pair: not pair[1]))

    @functools.cached_property
    def arguments(self) -> tuple[Argument, ...]:
        found = [
            Argument("models", "table", "A saved model's file, or a table with the column model, as fit gives.", True),
            *(each for name, each in self.own.items() if name not in ("newdata", *self.row_arguments)),
            Argument(self.routing, "columns", "Each row's group, if it is not in the columns that the fit used."),
            Argument("where", "column", "A SQL condition. Only the rows that meet it are used."),
            *(
                Argument(name, kind, f"The fit's {name}, if that was an expression, or has another name in these rows.")
                for name, kind in self.row_arguments.items()
            ),
        ]
        said = "The rows are those of the fit. They are checked, and count with its weights and clusters."
        return (*found, *[Argument("own_rows", "flag", said)] * (self.source_name == "newdata"))


def stored_verbs(declared: Iterable[Verb]) -> list[Verb]:
    """`fit` and the `model-*` verbs that follow from these."""
    fitting = [verb for verb in declared if verb.has_source and verb.n_fitting]
    fitting += [Verb(name, "", ("cox", name), columns) for name, columns in _OTHER_METHODS.items()]
    estimators: dict[str, Verb] = {}
    by_method: dict[str, list[Verb]] = {COEFFICIENTS: []}
    for verb in fitting:
        making, later = verb.choices[: verb.n_fitting], verb.choices[verb.n_fitting :]
        name = making[-1][0].target.rpartition(".")[2]
        estimators.setdefault(name, Verb(f"fit {name}", verb.help, tuple(making), ""))
        method = "_".join(step[0].target for step in later)
        by_method.setdefault(method or COEFFICIENTS, []).append(verb)
        if later and all(call.when for step in later for call in step):  # without that option, it gives the fit's table
            by_method[COEFFICIENTS].append(verb)
    columns = "model:text kind:text n n_events loglik converged:flag"
    fit = FitVerb("fit", FIT_HELP, ("load",), columns, estimators=estimators)
    return [fit, *(_model_verb(method, verbs) for method, verbs in by_method.items())]


def _model_verb(method: str, verbs: Sequence[Verb]) -> ModelVerb:
    tails = [verb.steps[verb.n_fitting :] for verb in verbs]
    steps = [] if method == COEFFICIENTS else [_merged(each) for each in zip(*tails, strict=True)]
    listed = [_OTHER_METHODS.get(method, ""), *(" ".join([v.columns, *v.columns_with.values()]) for v in verbs)]
    columns = list({column.partition(":")[0]: column for text in listed for column in text.split()}.values())
    if method == COEFFICIENTS:
        ratios = [name for name in columns if name.endswith("ratio")]
        columns = list(dict.fromkeys(each for name in columns for each in (ratios if name in ratios else [name])))
    grouped = any("group_by" in bound.options for step in steps for bound in step)
    echoes = {"models": "model_grp" if grouped else "grp"} | {k: v for verb in verbs for k, v in verb.echoes.items()}
    return ModelVerb(
        f"model-{method.replace('_', '-')}",
        METHOD_HELP.get(method) or _summary(steps[-1][0]),
        ("load",),
        " ".join(columns),
        echoes=echoes,
        by_group=grouped,
        title=verbs[0].title,
        plot=verbs[0].plot if method.startswith(("calibration", "net_benefit")) else None,
        methods=steps,
        stands_for=tuple(dict.fromkeys(verb.name for verb in verbs)),
    )


def _merged(choices: Iterable[Sequence[Bound]]) -> list[Bound]:
    """One choice among the calls of several. Models share a method's name, and each may add kinds and options."""
    found: dict[str, Bound] = {}
    for bound in (bound for choice in choices for bound in choice):
        known = found.setdefault(bound.call.target, bound)
        options = {own: (own, argument) for own, argument in [*bound.options.values(), *known.options.values()]}
        kinds = tuple(dict.fromkeys(known.call.kinds + bound.call.kinds))
        call = Call(known.call.target, known.call.when, kinds, through=known.call.through)
        found[call.target] = replace(known, call=call, options=options)
    return list(found.values())


def _summary(bound: Bound) -> str:
    """The first clause of a method's docstring."""
    line = (ast.get_docstring(bound.definition.node) or "").partition("\n")[0].replace("`", "")
    clause = line.partition(": ")[0].partition(". ")[0].rstrip(".")
    return clause if clause.split()[0].endswith("'s") else clause[0].lower() + clause[1:]


def packed_columns(text: str) -> list[str] | None:
    """The columns in SQL such as `struct_pack(sex, stage)`; None for anything else."""
    inside = packed[1] if (packed := _PACKED.fullmatch(text)) else ""
    if not inside or _MEMBER.sub("", inside):
        return None
    return [name[1:-1].replace('""', '"') if name.startswith('"') else name for name in _MEMBER.findall(inside)]
