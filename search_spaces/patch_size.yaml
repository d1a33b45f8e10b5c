name: patch_size
description: PSNR and step time against peak training memory, as the patch grows.
# At equal steps a larger patch sees more voxels. At equal voxels a smaller one accumulates gradients to catch up.
grid:
  - {patch: [32x32, 8x16x16, 8x24x24, 8x32x32]}
  - {equal: voxels, patch: [8x16x16, 8x24x24]}
  - {method: postprocess, patch: 8x32x32}
presets:
  demo-mri:
    grid:
      - {patch: [32x32, 64x64, 8x16x16, 8x32x32]}
      - {equal: voxels, patch: 64x64}
      - {method: postprocess, patch: 64x64}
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
