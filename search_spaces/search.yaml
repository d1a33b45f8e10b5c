name: search
description: The best validation PSNR at each peak memory, over the four axes and the learning rate.
search:
  trials: 16
  space:
    patch: [32x32, 48x48, 8x16x16, 8x24x24, 8x32x32]
    unroll_depth: [1, 2, 3, 5]
    approximation: [false, true]
    lr: {low: 5e-4, high: 6e-3, log: true}
presets:
  smoke-cbct: &smoke
    search:
      trials: 6
      space:
        patch: [16x16, 8x16x16, 8x32x32]
        unroll_depth: [1, 2, 3]
        approximation: [false, true]
        lr: {low: 5e-4, high: 6e-3, log: true}
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct:
    search:
      trials: 24
      space:
        patch: [384x384, 8x128x128, 8x256x256, 8x384x384]
        unroll_depth: [1, 2, 3, 5]
        approximation: [false, true]
        lr: {low: 2e-5, high: 5e-4, log: true}
  paper-mri:
    search:
      trials: 24
      space:
        patch: [128x128, 8x64x64, 8x128x128, full]
        unroll_depth: [1, 3, 5, 8]
        approximation: [false, true]
        lr: {low: 2e-5, high: 5e-4, log: true}
