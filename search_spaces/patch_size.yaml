name: patch_size
description: PSNR against peak training memory as the patch grows (the paper's appendix C), with staged training beside it.
# The start is in the cells, so that TV and staged training keep their own. A cell with `equal: voxels` would accumulate
# gradients, until a small patch sees as many voxels as the largest.
grid:
  - {start: fdk, unroll_depth: 3, patch: [32x32, 8x16x16, 8x24x24, 8x32x32]}
  - {start: fdk, method: postprocess, patch: [8x16x16, 8x24x24, 8x32x32]}
  - {method: staged, unroll_depth: 4, patch: [8x16x16, 8x32x32]}
presets:
  # The paper in miniature: objects of one kind, one scanner, and as few views for the width.
  demo-cbct:
    set: {steps: 400, data.views: 10, data.phantoms: 16, data.varied: false, data.generated: 0}
  demo-mri:
    set: {steps: 300, data.rates: 5, data.simulation: simple, data.noise: 0.05, data.varied: false, data.generated: 0}
    grid:
      - {start: adjoint, patch: [24x24, 32x32, 64x64, 8x32x32]}
      - {start: adjoint, method: postprocess, patch: [24x24, 32x32, 64x64]}
      - {method: staged, unroll_depth: 4, patch: [32x32, 64x64]}
  demo-radial:
    set: {data.simulation: simple, data.phantoms: 16, data.varied: false, data.generated: 0}
    grid:
      - {start: adjoint, method: [unrolled, postprocess], patch: [32x32, 8x16x16, 8x32x32]}
      - {method: staged, unroll_depth: 4, patch: [8x16x16, 8x32x32]}
  smoke-cbct: &smoke
    grid:
      - {method: [unrolled, postprocess], patch: [16x16, 8x16x16, 8x32x32]}
      - {equal: voxels, patch: 8x16x16}
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct:
    grid:
      - {method: [unrolled, postprocess], patch: [384x384, 8x128x128, 8x256x256, 8x320x320, 8x384x384]}
      - {equal: voxels, patch: [8x128x128, 8x256x256]}
  paper-mri:
    grid:
      - {method: [unrolled, postprocess], patch: [218x170, 8x64x64, 8x128x128, 8x160x160, full]}
      - {equal: voxels, patch: [8x64x64, 8x128x128]}
