"""What the plots do alike. Matplotlib is imported late, so that the report runs without it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from bdsvd_dask.base.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.colors import Colormap

_LONGEST_NAME = 28


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """Return `ax`, or the axes of a new figure with this size in inches."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def colour_map(ramp: Sequence[str]) -> Colormap:
    """Return a ramp of `colours` as Matplotlib takes it."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("bdsvd", list(ramp))


def count_along(axis: Axis) -> None:
    """Put ticks at whole numbers, with separators for thousands."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter("{x:,.0f}")


def name_along(
    axis: Axis, names: Iterable[str], rotation: float = 0, longest: int = _LONGEST_NAME
) -> None:
    """Label the cells 0 to 1, 1 to 2, ... with names, which are never read as mathtext or TeX."""
    labels = [_shortened(printable(name), longest) for name in names]
    slanted = {"ha": "right", "va": "center", "rotation_mode": "anchor"} if rotation else {}
    axis.set_ticks(
        [cell + 0.5 for cell in range(len(labels))],
        labels,
        parse_math=False,
        usetex=False,
        fontsize="small" if len(labels) <= 24 else "xx-small",
        rotation=rotation,
        **slanted,  # type: ignore[arg-type]
    )
    axis.set_tick_params(length=0)


def say_instead(ax: Axes, message: str) -> Axes:
    """Fill the axes with the reason why there is nothing to draw."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center")
    ax.set(xticks=[], yticks=[])
    return ax


def _shortened(name: str, longest: int) -> str:
    """Cut from the middle, since long names tend to differ at their ends."""
    half = longest // 2
    return name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}"
