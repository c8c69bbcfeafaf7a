"""What all plots share: colours, settings, scales, and users' text made safe to draw."""

import contextlib
import functools
from collections.abc import Iterator

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from distsum.analysis.summary import printable
from distsum.core.types import Array

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_ROUND = (1, 2, 5, 10)
_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.hashsalt": "distsum",  # the same runs give the same bytes
}


@contextlib.contextmanager
def plotting() -> Iterator[None]:
    """Whatever the user's matplotlibrc says: with usetex, a name would be run as TeX."""
    with matplotlib.style.context(["default", _SETTINGS]), np.errstate(all="ignore"):
        yield


def colours(count: int) -> list[str]:
    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return [to_hex(rgba) for rgba in matplotlib.colormaps["turbo"](np.linspace(0, 1, count))]


def literal(text: str, width: int) -> str:
    """Text that is drawn as it is: no mathematics, and no empty boxes for what the font lacks."""
    known = _glyphs()
    text = "".join(c if ord(c) in known else ascii(c)[1:-1] for c in printable(text))
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[len(text) - (width - 1) // 2 :]}"
    return text.replace("$", r"\$")


def count_axis(axes: Axes, ends: list[float], *, whole: bool) -> None:
    """An x axis for runs that end at `ends`: logarithmic if a linear one would hide much."""
    ends = [end for end in ends if end > 0] or [1.0]
    if whole and max(ends) > min(300, 20 * min(ends)):
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(0, 1.2 * max(ends))
    elif not whole and max(ends) > 20 * min(ends):
        axes.set_xscale("log")
    else:
        axes.set_xlim(-0.02 * max(ends), 1.04 * max(ends))
        axes.locator_params(axis="x", nbins=6, steps=_ROUND)
        if whole:
            whole_ticks(axes)


def whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=_ROUND, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))  # 200k: in full they would touch


def size_axis(axes: Axes, values: Array) -> bool:
    """Make the y axis logarithmic, with room for 0, if the values are sizes that vary widely."""
    positive = values[values > 0]
    if (values < 0).any() or not len(positive) or positive.max() < 100 * positive.min():
        return False
    least = max(positive.min(), 1e-30 * positive.max(), 1e-150)
    if (values < least).any():
        decade = 10.0 ** np.floor(np.log10(least))
        room = max(1.0, np.log10(positive.max() / decade) / 6)
        axes.set_yscale("symlog", linthresh=decade, linscale=room)
        axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        axes.set_ylim(-0.3 * decade, 2 * positive.max())
    else:
        axes.set_yscale("log")
    return True


@functools.cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap())
