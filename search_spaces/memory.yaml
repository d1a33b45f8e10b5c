name: memory
description: What checkpointing, precision and padding save and cost, alone and with partitioning.
plot: {kind: memory}
set: {padding: 16, precision: fp32, checkpointing: none}
grid:
  - {patch: &small [full, 8x16x16]}
  - {patch: *small, padding: 8}
  - {patch: *small, checkpointing: [iteration, block]}
  - {patch: *small, precision: bf16}
  - {patch: *small, padding: 8, checkpointing: block, precision: bf16}
presets:
  # Training without partitioning is slow on a CPU, so the volumes are small and the runs short.
  demo-cbct:
    set: {steps: 200, data.shape: 24x32x32, data.detector: 32x48, data.views: [10, 15]}
  demo-mri:
    set: {steps: 200, data.shape: 24x32x32, data.centre_radius: 3}
  demo-radial:
    set: {steps: 200, data.shape: 24x32x32, data.centre_radius: 4, data.spokes: [70, 140]}
  paper-cbct:
    grid:
      - {patch: &ct [full, 8x384x384]}
      - {patch: *ct, padding: 8}
      - {patch: *ct, checkpointing: [iteration, block]}
      - {patch: *ct, precision: bf16}
      - {patch: *ct, padding: 8, checkpointing: block, precision: bf16}
  paper-mri:
    grid:
      - {patch: &mri [full, 8x128x128]}
      - {patch: *mri, padding: 8}
      - {patch: *mri, checkpointing: [iteration, block]}
      - {patch: *mri, precision: bf16}
      - {patch: *mri, padding: 8, checkpointing: block, precision: bf16}
