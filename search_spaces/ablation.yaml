name: ablation
description: Domain partitioning and the approximation, each on and off (the paper's Table 3).
plot: {kind: ablation}
grid:
  patch: [full, 8x32x32]
  approximation: [false, true]
presets:
  # Training without partitioning is slow on a CPU: these take fewer steps, and CT a smaller volume.
  demo-cbct:
    set: {steps: 200, batch_size: 1, data.shape: 24x48x48, data.detector: 32x72, data.views: [15, 22]}
  demo-mri:
    set: {steps: 200, batch_size: 1}
  # Here the question is the approximation. `--set 'patch=[full,8x32x32]'` adds partitioning.
  demo-radial:
    grid: {patch: 8x32x32, approximation: [false, true]}
  smoke-cbct: &smoke
    grid: {patch: [full, 8x16x16], approximation: [false, true]}
  smoke-mri: *smoke
  smoke-radial: *smoke
  paper-cbct:
    grid: {patch: [full, 8x384x384], approximation: [false, true]}
  paper-mri:
    grid: {patch: [full, 8x128x128], approximation: [false, true]}
