"""What checking and planning know of each kind of scan. `data/modalities/` measures them."""

import math
from typing import Any, ClassVar

#: The share of the MRI scanner's generated objects that are one slice.
_SINGLE_SLICES = 0.2


class Modality:
    label: str
    #: What its operator can do besides A and Aᵀ, as methods and settings ask for it.
    offers: ClassVar[set[str]] = set()
    #: The baselines that a study scores beside its networks.
    references: tuple[str, ...] = ("least_squares", "tv")
    channels = 1
    non_negative = False
    #: Whether volumes have physical units, so that a weight can be given in those.
    in_units = False
    #: Whether the slices along the first axis are measured independently.
    slice_wise = False
    #: Whether `filtered` applies to the starts and the baselines too, which without it would
    #: take thousands of iterations.
    always_weighted = False
    #: Another modality whose models serve this one, and the settings that they then run with.
    borrows: tuple[str, dict[str, Any]] | None = None
    #: What the scoring protocol must add for this modality, as a sentence.
    protocol = ""
    #: What every trained trial's figures must be read with, as sentences.
    caveats: tuple[str, ...] = ()
    #: The kinds of measured scan that it takes, as `Source.kind` names them.
    scan_kinds: tuple[str, ...] = ()
    #: The kinds of generated object that resemble its volumes, taken in turn.
    objects: tuple[str, ...] = ()
    #: Whether each scan has coil maps, and so its own operator, and an H for complex images.
    has_coils = False
    #: The volumes that one evaluation of AᵀA holds beyond what `operators.cost` allows any.
    scratch_volumes = 0

    def samplings(self, settings: Any) -> dict[str, float]:
        """The amounts of data that each volume is measured with, by label, the sparsest first."""
        return {"measured": 1}

    def vary(self, data: Any, rng: Any) -> dict[str, Any]:
        """Changes to the `data` settings that give a generated object a sampling of its own."""
        return {}


class Cbct(Modality):
    label, references = "cone-beam CT", ("fdk", "least_squares", "tv")
    offers = {"fdk", "ramp", "rays", "shared_fit"}
    non_negative = in_units = True
    scan_kinds = ("walnut", "cone_beam")
    objects = (*("machined", "anatomical", "grown") * 2, "porous", "walnut")

    def samplings(self, settings: Any) -> dict[str, float]:
        return {f"{views}_views": views for views in sorted(settings.data.views)}

    def vary(self, data: Any, rng: Any) -> dict[str, Any]:
        views = rng.choice([0.75 * min(data.views), *data.views, min(1.5 * max(data.views), 4096)])
        return {"data.views": [math.ceil(views)]}


class _MultiCoil(Modality):
    references, channels = ("rss", "least_squares", "tv"), 2
    protocol = "Magnitudes, against the fully sampled root sum of squares."
    objects = ("brain", "anatomical", "grown", "brain", "anatomical", "porous", "machined")
    has_coils = True


class Mri(_MultiCoil):
    label, offers, slice_wise = "multi-coil MRI", {"rss"}, True
    scan_kinds = ("kspace",)

    def samplings(self, settings: Any) -> dict[str, float]:
        return {f"R{rate:g}": rate for rate in sorted(settings.data.rates, reverse=True)}

    def vary(self, data: Any, rng: Any) -> dict[str, Any]:
        rate = rng.uniform(max(1.5, 0.65 * min(data.rates)), max(1.5, *data.rates))
        # A generated object may be smaller than the measured scans that the rates are meant for.
        room = math.prod(data.shape[1:]) / rate
        radius = min(data.centre_radius, max(2, int(math.sqrt(room / math.pi)) - 1))
        changes = {"data.rates": [round(rate, 1)], "data.centre_radius": radius}
        if data.simulation == "scanner" and rng.random() < _SINGLE_SLICES:
            changes["data.shape"] = [1, *data.shape[1:]]
        return changes


class Radial(_MultiCoil):
    label, offers, always_weighted = "non-Cartesian MRI", {"rss", "ramp"}, True
    borrows = "mri", {"filtered": True}
    scratch_volumes = 16  # An FFT's input and output on twice the grid.

    def samplings(self, settings: Any) -> dict[str, float]:
        return {f"{spokes}_spokes": spokes for spokes in sorted(settings.data.spokes)}

    def vary(self, data: Any, rng: Any) -> dict[str, Any]:
        return {"data.spokes": [math.ceil(rng.uniform(0.75 * min(data.spokes), max(data.spokes)))]}


class Custom(Modality):
    label, offers = "a user-defined operator", {"factory"}
    caveats = (
        "The forecast leaves out this operator's own memory. Unless the operator has a "
        "restrict(box) method, an exact step costs as much as the whole volume's.",
    )


MODALITIES = {"cbct": Cbct(), "custom": Custom(), "mri": Mri(), "radial": Radial()}
