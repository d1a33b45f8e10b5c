"""The disk that a run's cache will take, from the sizes alone."""

import math

from unrollkit.data.catalog import Catalog, samplings
from unrollkit.settings.run import Settings


def cache_bytes(settings: Settings, catalog: Catalog) -> int:
    """The float32 arrays of a training run."""
    data, mri, amounts = settings.data, settings.modality == "mri", samplings(settings).values()
    numbers = 0
    for name, item in catalog.items.items():
        voxels, source = math.prod(item.shape), item.source
        coils = source and source.coils or data.coils
        detector = source and source.detector or data.detector
        residual = settings.method == "unrolled" and name in catalog.split["train"]
        numbers += voxels  # CT's target, or MRI's reference.
        if mri:
            # Complex k-space and maps for each coil; target, start, residual and H's m.
            volumes = 2 * coils + 2 + residual + settings.approximates * settings.fit.factors
            numbers += 2 * voxels * volumes * len(amounts)
        else:
            numbers += int(sum(amounts)) * math.prod(detector)
            numbers += voxels * (1 + residual) * len(amounts)
    if settings.approximates and not mri:
        # Simulated scans share one geometry, and each measured one has its own: m and λ for each.
        geometries = {
            item.name if item.source and item.source.kind != "volume" else "": math.prod(item.shape)
            for item in catalog.items.values()
        }
        numbers += 2 * settings.fit.factors * sum(geometries.values()) * len(amounts)
    return 4 * numbers
