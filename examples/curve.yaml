name: curve
description: PSNR against memory on my volumes.
seeds: 3
set:
  data: {path: ../example/volumes, validation: 2, test: 5, generated: 0}
  # Small, so that the walkthrough takes minutes on a CPU.
  data.shape: 32x32x32
  data.detector: 40x48
  data.views: 12
  steps: 150
  unroll_depth: 3
  network.channels: [16, 32, 48, 64]
grid:
  patch: [8x8x8, 8x16x16, 8x24x24]
references: [fdk, tv]
