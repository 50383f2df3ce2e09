"""A job's passes, with their fields and rules bound to the columns that they read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sparklink.blocking.rules import Key, KeyOptions, Rule, are_disjoint
from sparklink.compare.fields import Field, layout_of
from sparklink.compare.patterns import MAX_PATTERNS, Layout
from sparklink.decide.losses import Decision
from sparklink.models.base import Links, Model, ModelContext, ModelSpec, Requirements
from sparklink.records.inputs import Input
from sparklink.spec.job import Job, PassOptions


@dataclass(frozen=True)
class Pass:
    context: ModelContext
    rules: tuple[Rule, ...]
    """Empty until `blocking: auto` has chosen."""
    method: ModelSpec
    decision: Decision
    within: tuple[Key, ...]
    """Keys that every rule has."""
    across: Key | None
    regions: tuple[str, ...] | None
    household: Input | None

    @property
    def model(self) -> Model:
        assert isinstance(self.method, Model)
        return self.method

    @property
    def fields(self) -> tuple[Field, ...]:
        return self.context.fields

    @property
    def layout(self) -> Layout:
        return self.context.layout

    @property
    def requirements(self) -> Requirements:
        return self.method.requirements(self.context.links)

    @property
    def rules_need_sample(self) -> bool:
        return any(key.needs_sample for rule in self.rules for key in rule.keys)

    @property
    def apart(self) -> tuple[Rule, ...]:
        """Rules whose pairs are not compared."""
        return (Rule((self.across,)),) if self.across else ()

    @property
    def inputs(self) -> list[Input]:
        keys = [*self.within, *(key for rule in self.rules + self.apart for key in rule.keys)]
        of_fields = [wanted for field in self.fields for wanted in field.inputs]
        return [
            *of_fields,
            *(key.input for key in keys),
            *self.method.inputs(self.context),
            *filter(None, [self.household]),
        ]


def passes_of(job: Job) -> list[Pass]:
    """Raises ValueError where the job's parts do not fit together."""
    return [_bind(job, options) for options in job.passes or [PassOptions()]]


def inputs_of(job: Job) -> list[Input]:
    return [wanted for one in passes_of(job) for wanted in one.inputs]


def _bind(job: Job, options: PassOptions) -> Pass:
    comparators = options.fields or job.fields
    comparators = comparators | {name: one for name, one in job.fields.items() if one.must_agree}
    fields = tuple(Field.bind(name, comparator, job.default_input(name)) for name, comparator in comparators.items())
    if layout_of(fields).space > MAX_PATTERNS:
        raise ValueError(
            f"fields: these {len(fields)} fields allow more than 2^63 patterns; use fewer fields or fewer levels"
        )

    def bind(key: KeyOptions) -> Key:
        return Key.bind(key, fields, job.default_input())

    within = (bind(options.within),) if options.within else ()
    blocking = job.blocking if options.blocking is None else options.blocking
    rules = tuple(dict.fromkeys(Rule(within + tuple(map(bind, keys))) for keys in blocking))
    if any(sum(bool(key.options.window) for key in rule.keys) > 1 for rule in rules):
        raise ValueError("blocking: a rule may have one window, not more")
    links: Links = "many-to-one" if job.links == "one-to-many" else job.links
    if links != "one-to-one" and any(one.must_agree and one.comparator.compares_one_file for one in fields):
        raise ValueError(
            f"must_agree cannot hold with links: {job.links}, where records that differ could share a link; list the"
            " files that repeat people under `duplicates` instead"
        )
    model = options.model or job.model
    context = ModelContext(fields, job.default_input(), links)
    try:
        model.check(context)
        scope = model.requirements(links).scope
    except ValueError as error:
        raise ValueError(f"model: {error}") from None
    if rules and scope == "block" and not are_disjoint(rules):
        raise ValueError(
            f"blocking: the model {model.name} is fitted block by block, so it takes one rule with no window;"
            " the model mixture takes rules that overlap"
        )
    household = household_input(job.household, job.missing) if job.household else None
    decision = (options.decide or job.decide).with_default(model.threshold)
    return Pass(
        context,
        rules,
        model,
        decision,
        within,
        bind(options.across) if options.across else None,
        options.regions,
        household,
    )


def with_sizes(link_pass: Pass, n_a: int, n_b: int, one_file: bool = False) -> Pass:
    return replace(link_pass, context=replace(link_pass.context, n_a=n_a, n_b=n_b, one_file=one_file))


def household_input(columns: tuple[str, ...], missing: Sequence[str]) -> Input:
    """Its values are taken as they stand, but a marker such as 99999 also stands for 99999.0, as in a field."""
    return Input(columns, clean=("none",), missing=(*missing, *(f"{one}.0" for one in missing if one.isdigit())))
