name: dimensions
description: 2D networks against 3D ones, at equal batch size and at equal voxels per step.
plot: {kind: dimensions}
grid:
  - {patch: [32x32, 8x32x32]}
  - {patch: 32x32, batch_size: 16}
presets:
  demo-mri:
    grid:
      - {patch: [64x64, 8x32x32]}
      - {patch: 64x64, batch_size: 4}
  smoke-cbct: &smoke
    grid: {method: [unrolled, postprocess], patch: [16x16, 8x16x16]}
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct:
    grid: {method: [unrolled, postprocess], patch: [384x384, 8x384x384]}
  paper-mri:
    grid: {method: [unrolled, postprocess], patch: [128x128, 8x128x128]}
