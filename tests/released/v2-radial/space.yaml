format_version: 1
name: released
preset: smoke-radial
set:
  steps: 4
  precision: fp32
  patch: 8x16x16
  checkpointing: tiles
  tile: 8x8x16
  network: {channels: [2, 2, 4, 4]}
  data: {phantoms: 3, shape: 8x16x16, spokes: [30]}
  refit.iterations: 2
grid: {seed: [0, 1]}
references: []
