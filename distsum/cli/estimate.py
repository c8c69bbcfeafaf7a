"""The gap of a running search, and a guess at how long it will take to close."""

import math
from collections import deque

_UNITS = (("days", 86400), ("hours", 3600), ("min", 60), ("s", 1))
_LONGEST = 30 * 86400


class Estimate:
    """The gap of a best-first search falls about in step with the square root of the time. That
    line is drawn through the gap now and the gap when half as much time had passed."""

    def __init__(self) -> None:
        self._seen: deque[tuple[float, float]] = deque()

    def note(self, seconds: float, best: float, bound: float) -> None:
        if math.isfinite(gap := abs(best - bound)):
            self._seen.append((seconds, gap))
        while len(self._seen) > 2 and self._seen[1][0] <= seconds / 2:
            self._seen.popleft()

    def words(self, best: float) -> str:
        if not self._seen:
            return ""
        (then, before), (seconds, gap) = self._seen[0], self._seen[-1]
        text = f"  gap {gap / (abs(best) or 1.0):.2g}"
        if not (gap < before and then < seconds):
            return text
        root = math.sqrt(seconds)
        left = (root + gap * (root - math.sqrt(then)) / (before - gap)) ** 2 - seconds
        if left > _LONGEST:
            return f"{text}  no end in sight"
        name, size = next((unit for unit in _UNITS if left >= 2 * unit[1]), _UNITS[-1])
        return f"{text}  roughly {max(float(f'{left / size:.1g}'), 1):g} {name} left"
