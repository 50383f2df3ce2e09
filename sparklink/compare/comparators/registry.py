"""The comparators by the names that job files use."""

from typing import Annotated, Any

from pydantic import BeforeValidator, SerializeAsAny

from sparklink.compare.comparators import custom, exact, ladder, names, numbers, places, strings, text
from sparklink.compare.comparators.base import Comparator
from sparklink.options import choose

COMPARATORS: dict[str, type[Comparator]] = {
    "exact": exact.Exact,
    "jaro_winkler": strings.JaroWinkler,
    "levenshtein": strings.Levenshtein,
    "damerau_levenshtein": strings.DamerauLevenshtein,
    "number": numbers.Number,
    "relative": numbers.Relative,
    "date": numbers.Date,
    "day_month_swapped": numbers.DayMonthSwapped,
    "phonetic": names.Phonetic,
    "initial": names.Initial,
    "nickname": names.Nickname,
    "swapped": names.Swapped,
    "tokens": names.Tokens,
    "text": text.Text,
    "kilometres": places.Kilometres,
    "ladder": ladder.Ladder,
    "custom": custom.Custom,
}


def parse_comparator(given: Any) -> Comparator:
    return choose(COMPARATORS, "compare", "comparator", given)


AnyComparator = Annotated[SerializeAsAny[Comparator], BeforeValidator(parse_comparator)]
