name: reproduce
description: The fewest cells that test each of the paper's findings, from the paper's start.
plot: {kind: findings}
references: [tv]
# All is compared with the unrolled network on the largest 3D patch that is not `full`. Post-processing on that patch
# must take at least the memory of unrolling on the smallest. The start is in the cells, so that TV keeps its own.
grid:
  - {start: fdk, unroll_depth: 3, approximation: false, patch: [32x32, 8x16x16, 8x32x32, full]}
  - {start: fdk, unroll_depth: 3, approximation: true, patch: 8x32x32}
  - {start: fdk, method: postprocess, patch: 8x32x32}
presets:
  # The data are those of patch_size.yaml, so the two studies share their trials.
  demo-cbct:
    set: {steps: 400, data.views: 10, data.phantoms: 16, data.varied: false, data.generated: 0}
  demo-mri:
    set: {steps: 300, data.rates: 5, data.simulation: simple, data.noise: 0.05, data.varied: false, data.generated: 0}
    grid: &mri
      - {start: adjoint, approximation: false, patch: [32x32, 8x16x16, 8x32x32, full]}
      - {start: adjoint, approximation: true, patch: 8x32x32}
      - {start: adjoint, method: postprocess, patch: [8x32x32, full]}
  demo-radial:
    set: {data.simulation: simple, data.phantoms: 16, data.varied: false, data.generated: 0}
    grid: *mri
  smoke-cbct:
    grid:
      - {start: fdk, approximation: false, patch: [24x24, 8x8x8, 8x24x24, full]}
      - {start: fdk, approximation: true, patch: 8x24x24}
      - {start: fdk, method: postprocess, patch: 8x24x24}
  smoke-mri: &smoke
    grid:
      - {start: adjoint, approximation: false, patch: [24x24, 8x8x8, 8x24x24, full]}
      - {start: adjoint, approximation: true, patch: 8x24x24}
      - {start: adjoint, method: postprocess, patch: 8x24x24}
  smoke-radial: *smoke
  paper-cbct:
    grid:
      - {approximation: false, patch: [384x384, 8x128x128, 8x384x384, full]}
      - {approximation: true, patch: 8x384x384}
      - {method: postprocess, patch: 8x384x384}
  paper-mri:
    grid:
      - {patch: [128x128, 8x48x48, 8x128x128, full]}
      - {approximation: true, patch: 8x128x128}
      - {method: postprocess, patch: 8x128x128}
