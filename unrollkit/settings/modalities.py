"""What checking and planning know of each kind of scan. `data/modalities/` measures them."""

from typing import Any, ClassVar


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

    def samplings(self, settings: Any) -> dict[str, float]:
        """The amounts of data that each volume is measured with, by label, the sparsest first."""
        return {"measured": 1}


class Cbct(Modality):
    label, references = "cone-beam CT", ("fdk", "least_squares", "tv")
    offers = {"fdk", "ramp", "rays", "shared_fit"}
    non_negative = in_units = True

    def samplings(self, settings: Any) -> dict[str, float]:
        return {f"{views}_views": views for views in sorted(settings.data.views)}


class _MultiCoil(Modality):
    references, channels = ("rss", "least_squares", "tv"), 2
    protocol = "Magnitudes, against the fully sampled root sum of squares."


class Mri(_MultiCoil):
    label, offers, slice_wise = "multi-coil MRI", {"rss"}, True

    def samplings(self, settings: Any) -> dict[str, float]:
        return {f"R{rate:g}": rate for rate in sorted(settings.data.rates, reverse=True)}


class Radial(_MultiCoil):
    label, offers, always_weighted = "non-Cartesian MRI", {"rss", "ramp"}, True
    borrows = "mri", {"filtered": True}

    def samplings(self, settings: Any) -> dict[str, float]:
        return {f"{spokes}_spokes": spokes for spokes in sorted(settings.data.spokes)}


class Custom(Modality):
    label, offers = "a user-defined operator", {"factory"}
    caveats = (
        "The forecast leaves out this operator's own memory. Unless the operator has a "
        "restrict(box) method, an exact step costs as much as the whole volume's.",
    )


MODALITIES = {"cbct": Cbct(), "custom": Custom(), "mri": Mri(), "radial": Radial()}
