name: own_operator
description: Deblurring with an unrolled network.
seeds: 3
set:
  operator.factory: "blur.py:blur"
  data: {path: ../example/volumes, validation: 2, test: 5, shape: 32x32x32}
  steps: 150
  unroll_depth: 3
  network.channels: [16, 32, 48, 64]
grid:
  patch: [8x8x8, 8x16x16]
references: [tv]
