"""Where the lines and ticks of a plot go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

Point = Sequence[float]
LEFT, RIGHT, TOP, BOTTOM = 64, 400, 12, 204
"""The edges of the plotted area. The macro `plot` in pieces.html draws its grid between the same ones."""


@dataclass(frozen=True)
class Plot:
    lines: Sequence[Sequence[Point]]
    formats: tuple[str, str] = ("{:.0%}", "{:.0%}")
    dots: Sequence[Point] = ()

    @cached_property
    def _ticks(self) -> list[list[float]]:
        points = [point for line in (*self.lines, self.dots) for point in line]
        least = [0.001 if "%" in form else 1e-3 * (points[0][1] or 1) if "g" in form else 1 for form in self.formats]
        return [_round_ticks([point[axis] for point in points], least[axis]) for axis in (0, 1)]

    def ticks(self, axis: int) -> list[tuple[float, str]]:
        return [(self._place(axis, tick), self.formats[axis].format(tick)) for tick in self._ticks[axis]]

    def at(self, point: Point) -> tuple[float, float]:
        return self._place(0, point[0]), self._place(1, point[1])

    def path(self, line: Sequence[Point]) -> str:
        return " ".join("{},{}".format(*self.at(point)) for point in line)

    def _place(self, axis: int, value: float) -> float:
        (start, stop), ticks = ((LEFT, RIGHT), (BOTTOM, TOP))[axis], self._ticks[axis]
        return round(start + (stop - start) * (value - ticks[0]) / (ticks[-1] - ticks[0]), 1)


def _round_ticks(values: Sequence[float], least_step: float) -> list[float]:
    low, high = min(values), max(values)
    rough = max((high - low) / 5, least_step)
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * size for size in (1, 2, 5, 10) if power * size >= rough * (1 - 1e-9))
    last = math.ceil(high / step - 1e-9)
    return [k * step for k in range(min(math.floor(low / step + 1e-9), last - 1), last + 1)]
