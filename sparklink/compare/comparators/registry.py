"""The comparators by the names that job files use."""

from functools import partial
from typing import Annotated

from pydantic import BeforeValidator, SerializeAsAny

from sparklink.compare.comparators import exact, numbers, strings
from sparklink.compare.comparators.base import Comparator
from sparklink.options import choose

COMPARATORS: dict[str, type[Comparator]] = {
    "exact": exact.Exact,
    "jaro_winkler": strings.JaroWinkler,
    "levenshtein": strings.Levenshtein,
    "damerau_levenshtein": strings.DamerauLevenshtein,
    "number": numbers.Number,
    "date": numbers.Date,
}

AnyComparator = Annotated[
    SerializeAsAny[Comparator], BeforeValidator(partial(choose, COMPARATORS, "compare", "comparator"))
]
