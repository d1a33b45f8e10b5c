name: own_network
description: My network beside DRUNet.
seeds: 3
set:
  data: {path: ../example/volumes, validation: 2, test: 5, generated: 0}
  data.shape: 32x32x32
  data.detector: 40x48
  data.views: 12
  steps: 150
  unroll_depth: 3
  network.channels: [16, 32, 48, 64]
grid:
  - {label: DRUNet, patch: [8x16x16, 8x24x24]}
  - {label: Mine, patch: [8x16x16, 8x24x24], network.factory: "network.py:make"}
references: [tv]
