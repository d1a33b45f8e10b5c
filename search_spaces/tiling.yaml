name: tiling
description: Partitioning against the whole volume with tiled checkpoints, at equal memory and time.
set: {batch_size: 1}
references: [tv]
# A patch and a tile of one size take about equal memory. The longer run takes about the tiles' time.
grid:
  - {label: Partitioned, patch: 8x24x24}
  - {label: "Partitioned, for longer", patch: 8x24x24, steps: 2600}
  - &tiled {label: Tiled checkpoints, patch: full, checkpointing: tiles, tile: 8x24x24}
  - &whole {label: No checkpoints, patch: full}
presets:
  # Training on whole volumes is slow on a CPU, so the demos' volumes are smaller here.
  demo-cbct:
    set: {data.shape: 24x48x48, data.detector: 32x72, data.views: [15, 22]}
  demo-mri:
    set: {steps: 200, data.shape: 24x48x48, slab_depth: 24}
  demo-radial:
    set: {data.shape: 24x48x48}
  smoke-cbct: &smoke
    grid:
      - {label: Partitioned, patch: 8x16x16}
      - {<<: *tiled, tile: 8x16x16}
      - *whole
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct: &paper
    set: {padding: 8, precision: bf16}
    grid:
      - {label: Partitioned, patch: 8x128x128}
      - {<<: *tiled, patch: [8x384x384, full], tile: 8x128x128}
  paper-mri:
    <<: *paper
    grid:
      - {label: Partitioned, patch: 8x64x64}
      - {<<: *tiled, tile: 8x64x64}
      - *whole
