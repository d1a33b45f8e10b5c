"""The kinds of study that `plot.kind` names."""

#: For each kind: the study's own plot, and then any that only the page shows.
KINDS = {
    "tradeoff": ("tradeoff",),
    "findings": ("tradeoff",),
    "memory": ("tradeoff", "rows"),
    "axis": ("axis", "tradeoff"),
    "search": ("search",),
    **dict.fromkeys(("dimensions", "ablation", "recipe", "baselines"), ("rows", "tradeoff")),
}
