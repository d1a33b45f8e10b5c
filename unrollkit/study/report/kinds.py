"""The kinds of study that `plot.kind` names, and all that sets their reports apart."""

from typing import Literal, NamedTuple


class Kind(NamedTuple):
    #: The study's own plot, and then any that only the page shows.
    plots: tuple[str, ...]
    #: What each trained row is compared with: its neighbour along `patch`, along `plot.x` or
    #: along all `axes`; the `step` before it; the 2D network (`dims`); or the row without one of
    #: the paper's two `changes`, which then also name and order the rows.
    pairs: Literal["patch", "x", "axes", "step", "dims", "changes"] | None = None
    #: Whether rows are listed by validation PSNR.
    ranked: bool = False
    #: Whether the main table and plot give every method's scores at each sampling.
    by_sampling: bool = False


KINDS = {
    "tradeoff": Kind(("tradeoff",), "patch"),
    "axis": Kind(("axis", "tradeoff"), "x"),
    "dimensions": Kind(("rows", "tradeoff"), "dims"),
    "ablation": Kind(("rows", "tradeoff"), "changes"),
    "recipe": Kind(("rows", "tradeoff"), "step"),
    "memory": Kind(("tradeoff", "rows"), "axes"),
    "baselines": Kind(("rows", "tradeoff"), by_sampling=True),
    "search": Kind(("search",), ranked=True),
}
