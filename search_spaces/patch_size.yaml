name: patch_size
description: PSNR and step time against peak training memory, as the patch grows.
grid:
  method: [unrolled, postprocess]
  patch: [32x32, 8x16x16, 8x24x24, 8x32x32, 8x48x48, 8x64x64]
presets:
  demo-mri:
    grid: {method: [unrolled, postprocess], patch: [64x64, 8x16x16, 8x24x24, 8x32x32, 8x48x48]}
  demo-radial:
    grid: {method: [unrolled, postprocess], patch: [48x48, 8x16x16, 8x24x24, 8x32x32, 8x48x48]}
  smoke-cbct: &smoke
    grid: {method: [unrolled, postprocess], patch: [16x16, 8x16x16, 8x32x32]}
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct:
    grid:
      method: [unrolled, postprocess]
      patch: [384x384, 8x128x128, 8x256x256, 8x320x320, 8x384x384]
  paper-mri:
    grid:
      method: [unrolled, postprocess]
      patch: [218x170, 8x64x64, 8x128x128, 8x160x160, full]
