"""Which reading of an array holds: the one stated, or a usual one that the values bear out."""

from dataclasses import replace
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import sizes
from unrollkit.io.kspace.evidence import Survey
from unrollkit.io.kspace.stored import (
    IMAGE_AXES,
    K_AXES,
    NEEDS_TRAJECTORY,
    PAIRS,
    Axes,
    StoredKspace,
)
from unrollkit.io.layout import Layout, how_to_state

_IMAGE = "an image, not k-space"
_NON_CARTESIAN = "radial or spiral k-space, since only one axis has the peak of k-space"
_NOT_COILS = "slices or frames where coils are expected"
_WRAPPED = "k-space whose image has the object in its four corners"


def choose_axes(path: Path, stored: StoredKspace, layout: Layout) -> tuple[Axes, tuple[str, ...]]:
    """The reading, and notes on what was assumed."""
    places = {"dc": layout.dc, "origin": layout.origin}
    if layout.axes is not None:
        axes = Axes(_stated_names(path, stored, layout.axes), layout.dc, layout.origin)
        doubt = stored.convention and _objection(Survey(stored, axes), axes)
        doubt = None if doubt == _WRAPPED else doubt  # The repairs report that.
        return axes, (f"It is read as its layout file says, but seems {doubt}.",) if doubt else ()
    usual = [replace(axes, **places) for axes in stored.usual]  # type: ignore[arg-type]
    if not stored.convention:
        return usual[0], ()
    fit = [axes for axes in usual if not _objection(Survey(stored, axes), axes)]
    if not fit:
        raise _refusal(path, stored, usual)
    if fit[0].calgary and len(fit) > 1:
        raise UnrollkitError(
            f"{path} holds one coil as real and imaginary parts, and may or may not carry the "
            "factor (−1)^(ky+kz) of Calgary-Campinas. "
            f"{how_to_state(path, 'axes: ' + fit[1].text(stored.shape))} "
            "If it does, add `origin: corner`."
        )
    if fit[0].calgary:
        return fit[0], ("It is read as Calgary-Campinas, without the last 15% of kz.",)
    return fit[0], (f"Its axes are taken as {fit[0].text(stored.shape)}.",)


def _stated_names(
    path: Path, stored: StoredKspace, names: tuple[str | int, ...]
) -> tuple[str | int, ...]:
    shape, given = stored.shape, iter(names)
    stated = f"{path} has size {sizes(shape)}, and its layout file says axes: {list(names)}."
    if len(names) == sum(side > 1 for side in shape):
        names = tuple(next(given) if side > 1 else 0 for side in shape)
    if len(names) != len(shape):
        raise UnrollkitError(f"{stated} Name every axis, or every one that is longer than 1.")
    words = [name for name in names if isinstance(name, str)]
    named = dict(zip(names, shape, strict=True))
    letters = [word[-1] for word in words if word in (*K_AXES, *IMAGE_AXES)]
    coils = [word for word in words if word.startswith("coil")]
    beyond = any(isinstance(n, int) and n >= side for n, side in zip(names, shape, strict=True))
    pairs = sum(word in PAIRS for word in words)
    faults = {
        f"`sample` is for non-Cartesian k-space. {NEEDS_TRAJECTORY}": "sample" in words,
        "Name each axis once.": len({*words}) < len(words)
        or len({*letters}) < len(letters)
        or len(coils) > 1,
        "Name two or three axes of space, such as kx and ky.": len(letters) < 2,
        "An index counts from 0, and must lie inside its axis.": beyond,
        "Its values are complex, so no axis holds pairs.": stored.is_complex and pairs,
        "Its values are real: name one axis real_imag or coil_pairs.": not stored.is_complex
        and pairs != 1,
        "real_imag must have size 2, and coil_pairs an even size.": named.get("real_imag", 2) != 2
        or named.get("coil_pairs", 2) % 2,
    }
    for advice, found in faults.items():
        if found:
            raise UnrollkitError(f"{stated} {advice}")
    return names


def _objection(survey: Survey, axes: Axes) -> str | None:
    """What the values seem to be, if they speak against this reading."""
    profiles = survey.profiles
    k = [axis for axis in axes.where(*K_AXES) if axis in profiles]
    if not k:
        return None
    peaked = [axis for axis, profile in profiles.items() if profile.is_peaked]
    misnamed = [a for a, p in profiles.items() if a not in k and p.is_kspace_and_not(axes.names[a])]
    is_cornered = all(profiles[axis].is_at_edge for axis in k) and len({*k} & {*peaked}) > 1
    if is_cornered and axes.dc == "centre":
        return "k-space with DC in the corner"
    wrong = [axis for axis in k if profiles[axis].is_not_kspace]
    if axes.dc == "corner":
        wrong = [axis for axis in k if not profiles[axis].is_at_edge]
    if _seems_an_image(survey, k, wrong):
        return _IMAGE
    if wrong and peaked or misnamed:
        found = [profiles[axis] for axis in _kspace_axes(survey)]
        if len(found) < 2:
            is_readout = any(p.is_at_edge or abs(p.peak - p.side // 2) <= 1 for p in found)
            return _NON_CARTESIAN if is_readout or not survey.is_image(k) else _IMAGE
        sides = [str(profile.side) for profile in found]
        return f"k-space along its axes of size {' and '.join(sides)}, and not along the others"
    if all(profiles[axis].wraps for axis in k) and axes.origin is None:
        return _WRAPPED
    return _NOT_COILS if survey.are_not_coils(axes) else None


def _seems_an_image(survey: Survey, k: list[int], wrong: list[int]) -> bool:
    """`k` are the axes that should be k-space, and `wrong` those of them that clearly are not."""
    peaked = {axis: profile for axis, profile in survey.profiles.items() if profile.is_peaked}
    if any(profile.is_at_edge for axis, profile in peaked.items() if axis in k):
        return False  # DC is in the corner, or at the start of a spiral.
    if any(profile.is_central for axis, profile in peaked.items() if axis not in wrong):
        return len(k) > 1 and not wrong and survey.is_image(k)
    is_odd = wrong == k and not peaked and not survey.has_central_peak(k)
    return survey.is_image(k) or is_odd and survey.profiles[k[0]].spread < 0.7


def _kspace_axes(survey: Survey) -> list[int]:
    """The two or three axes that are most like k-space, if as many are like it at all."""
    profiles = survey.profiles
    found = [a for a, p in profiles.items() if p.is_peaked or p.is_kspace_and_not("coil")]
    found.sort(key=lambda axis: profiles[axis].spread)
    central = [axis for axis in found if profiles[axis].is_central]
    return sorted((central or found)[:3])


def _refusal(path: Path, stored: StoredKspace, usual: list[Axes]) -> UnrollkitError:
    kind = "complex" if stored.is_complex else "real"
    long = [side for side in stored.shape if side > 1]
    start = f"{path} holds {sizes(long or [1])} {kind} values"
    expected = f"{stored.format} files are read as {stored.convention}."
    first = usual[0] if usual else _unnamed(stored)
    if first is None or len(long) < 2:
        return UnrollkitError(f"{start}, which is not k-space. {expected}")
    seems = _objection(Survey(stored, first), first)
    if first.calgary:  # Its factor and its 15% would mislead about any other layout.
        pairs = _unnamed(stored) if 2 in stored.shape[1:] else None
        first = pairs or replace(first, calgary=False)
    survey = Survey(stored, first)
    advice = how_to_state(path, *_suggestion(stored, survey, first, seems))
    start += f", and seems to be {seems}." if seems else "."
    if seems == _NON_CARTESIAN:
        return UnrollkitError(f"{start} {NEEDS_TRAJECTORY} Is it Cartesian? {advice}")
    return UnrollkitError(
        f"{start} {expected} {advice} That is a guess: check which axis is coil, slice or frame."
    )


def _unnamed(stored: StoredKspace) -> Axes | None:
    """Names that claim nothing but where real and imaginary parts may lie."""
    names = ["slice"] * len(stored.shape)
    if not stored.is_complex:
        if 2 not in stored.shape:
            return None
        names[len(names) - 1 - stored.shape[::-1].index(2)] = "real_imag"
    return Axes(tuple(names))


def _suggestion(stored: StoredKspace, survey: Survey, tried: Axes, seems: str | None) -> list[str]:
    """The lines of a layout file that fit the values best."""
    names, found = list(tried.names), _kspace_axes(survey)
    if seems == _IMAGE:
        names = [name[1] if name in K_AXES else name for name in map(str, names)]
        return [f"axes: {Axes(tuple(names)).text(stored.shape)}"]
    free = [a for a, side in enumerate(stored.shape) if side > 1 and names[a] not in PAIRS]
    if len(found) > 1 and seems != _WRAPPED:
        found += [a for a in tried.where(*K_AXES) if a in free and a not in survey.profiles]
        rest = [axis for axis in free if axis not in found]
        # The coils are where the format has them, or else last.
        rest.sort(key=lambda axis: (names[axis] == "coil") != (seems == _NOT_COILS))
        others: list[str | int] = ["slice"] if len(found) == 2 else []
        if "coil_pairs" not in names and not (seems == _NOT_COILS and len(rest) == 1):
            others.insert(0, "coil")
        chosen: dict[int, str | int] = dict(zip(rest[::-1], others, strict=False))
        if {*found} != {*tried.where(*K_AXES)} & {*free}:
            chosen |= dict(zip(sorted(found), K_AXES, strict=False))
        else:
            chosen |= {axis: names[axis] for axis in found}
        names = [chosen.get(axis, 0) if axis in free else name for axis, name in enumerate(names)]
    elif not tried.where(*K_AXES):
        guess = dict(zip(free[::-1], ("ky", "kx", "coil", "slice"), strict=False))
        names = [guess.get(axis, 0) if axis in free else name for axis, name in enumerate(names)]
    axes = Axes(tuple(names))
    lines = [f"axes: {axes.text(stored.shape)}"]
    profiles = [survey.profiles[a] for a in axes.where(*K_AXES) if a in survey.profiles]
    if profiles and all(profile.is_at_edge for profile in profiles):
        lines.append("dc: corner")
    if profiles and all(profile.wraps for profile in profiles):
        lines.append("origin: corner")
    return lines
